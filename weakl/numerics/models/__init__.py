"""The estimators, and the file that stores them."""
