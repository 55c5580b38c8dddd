"""Publish a table about people as l-diverse clusters."""
