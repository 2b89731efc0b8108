"""What any head sees of x."""
