"""Fleets: many series in one job, each with a model of its own."""
