"""The run of the general estimator."""
