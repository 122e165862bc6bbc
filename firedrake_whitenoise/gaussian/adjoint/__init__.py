"""A field and its covariance for `firedrake.adjoint`."""
