"""Limits that the command line shows, so they must import nothing heavy."""

MOST_CONFIGS = 10**11
