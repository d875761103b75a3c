"""The chain from rows to quantiles, and the models that run it."""
