"""What a posterior and a rare event share: a plan for each level, from a search that moves its noise."""
