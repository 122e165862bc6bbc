"""A power of M⁻¹L for two sparse matrices: its approximation, its action, its inverse and its diagonal."""
