"""The job file, and the stages that run it."""
