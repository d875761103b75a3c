"""From a job and its rows to a tuned model and its backtest. It writes nothing: its callers do."""
