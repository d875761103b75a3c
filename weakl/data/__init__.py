"""From files to one tidy table: reading, the clock, slots and derived features."""
