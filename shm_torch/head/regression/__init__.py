"""Stacking for numbers: a plain stack, and gated corrections to it that held-out rows bear out."""
