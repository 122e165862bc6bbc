"""What one cell contributes: its frame, its orthonormal basis and its factor of the mass matrix."""
