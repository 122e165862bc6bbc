"""What is recorded of levels and their samples, in NumPy alone."""
