"""The source, and the release that is built on it."""
