"""Newton's method for a RepeatedSolver: its options, its iteration, and load stepping."""
