"""Assembling a matrix into places that were looked up once, from several cells at a time."""
