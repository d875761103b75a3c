"""A fleet's sources, taken apart by site, and its table of sites."""
