"""Clusters to a release, and the checks on it. Nothing is imported here, so the audit stands alone."""
