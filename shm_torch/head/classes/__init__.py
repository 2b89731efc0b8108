"""Stacking for classes. `combiner.py` is the saved formula, and `fitting.py` fits it."""
