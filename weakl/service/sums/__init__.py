"""What a fleet forecasts beside its sites' own models: fallbacks and totals."""
