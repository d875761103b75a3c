"""The run of a hierarchy."""
