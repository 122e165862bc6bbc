"""The checkpoint: its file, writing it, and resuming from it."""
