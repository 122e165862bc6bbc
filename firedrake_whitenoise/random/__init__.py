"""Seeds, normals that depend on a key alone, and what the estimator asks of a random input."""
