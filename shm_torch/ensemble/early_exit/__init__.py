"""Early exit: run the models one after another, each on the rows that are still in doubt.

`planning.py` makes a `Plan` of `stages.py` and `routing.py`, and `combiner.py` follows it.
"""
