"""The run of one load forecaster."""
