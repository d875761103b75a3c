"""The run of one series."""
