"""Arithmetic on arrays: terms, linear algebra, fits and their errors."""
