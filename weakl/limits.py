"""Limits that jobs and Python share. The command line shows some, so this file imports nothing."""

MOST_CONFIGS = 10**11
MOST_SLOTS = 100_000
MOST_ISSUE_TIMES = 288
MOST_FORECASTS = 50_000_000
MOST_LAGS = 2_000
MOST_RESAMPLES = 100_000
STORAGE_WAIT_SECONDS = 900.0
