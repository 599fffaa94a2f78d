"""Computed values with their labels: plotting, conversion and files."""
