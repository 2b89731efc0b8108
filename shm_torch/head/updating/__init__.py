"""Follow a stream. The fit stays as it is, and random effects on top of it track the drift."""
