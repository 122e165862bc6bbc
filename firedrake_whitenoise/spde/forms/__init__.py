"""Fields that solve the user's own bilinear forms for white noise."""
