"""The entries of a sparse matrix's inverse that lie within the matrix's own pattern."""
