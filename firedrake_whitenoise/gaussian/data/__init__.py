"""Measurements, and the distribution of a field given them."""
