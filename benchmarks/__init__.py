"""Measurements beside the peers. Run `python -m benchmarks --help`; docs/benchmarks.md has the results."""
