"""Clustering under a history, where each person's set of sensitive values is fixed."""
