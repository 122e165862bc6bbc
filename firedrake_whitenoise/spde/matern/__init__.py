"""Matérn fields, by solving the Whittle–Matérn equation for white noise."""
