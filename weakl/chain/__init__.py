"""The one chain from rows to quantiles. Its arrays go by site and row."""
