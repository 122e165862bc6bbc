"""A field's distribution before any data: its parameters, its covariance and the inverse of that."""
