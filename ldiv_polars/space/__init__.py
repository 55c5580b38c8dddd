"""Columns to points: attribute kinds, hierarchies and encoding."""
