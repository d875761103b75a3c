"""The models that serve every morning: `Forecaster` and `Fleet`, and how they are stored."""
