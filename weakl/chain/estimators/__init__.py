"""The classes that scikit-learn drives."""
