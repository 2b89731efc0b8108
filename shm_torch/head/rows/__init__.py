"""The first step of any fit: which rows count, for how much, and in which fold."""
