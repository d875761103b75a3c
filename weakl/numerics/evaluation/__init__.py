"""Errors, their uncertainty, and forecast intervals."""
