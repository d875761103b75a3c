"""Many sites: their rows taken apart, their status, their cohorts, who lends to whom, and their totals."""
