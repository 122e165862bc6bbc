"""Building levels and taking their samples, in batches and rounds."""
