"""Locations, and the files that a run and a model store."""
