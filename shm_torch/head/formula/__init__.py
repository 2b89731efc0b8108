"""The result of a fit to classes: what turns x and the scores into logits."""
