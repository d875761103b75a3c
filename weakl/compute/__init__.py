"""Searches, and the workers that they and all other tasks run on."""
