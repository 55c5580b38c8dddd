"""Distances, radii, and the k-d tree that finds near rows."""
