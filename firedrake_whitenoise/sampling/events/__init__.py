"""The probability of a rare event, from samples that are steered towards it."""
