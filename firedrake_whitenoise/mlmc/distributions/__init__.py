"""Quantiles, probabilities and their errors, from the kept samples of all levels."""
