"""What any estimator needs to take samples: levels, their coupling, the ranks and the checkpoint."""
