"""Penalised linear models: the losses, the designs, and the one solver that fits them."""
