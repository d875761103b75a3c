"""Series that add up."""
