"""The ranks of a job, and how they share the samples."""
