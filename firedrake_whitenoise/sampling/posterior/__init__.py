"""Samples of a posterior: each level's noise is steered towards the data, and the sample is weighted."""
