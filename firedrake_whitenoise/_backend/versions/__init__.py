"""What the package does on a Firedrake other than the one that it is tested with."""
