"""Where samples come from: a Firedrake model, or the user's sampler."""
