"""How the issued forecasts have done: their errors, and the sites that need a look."""
