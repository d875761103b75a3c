"""The general estimator and its constraints."""
