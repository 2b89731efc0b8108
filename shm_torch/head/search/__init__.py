"""The steps of a fit to classes. `steps.py` takes them in order."""
