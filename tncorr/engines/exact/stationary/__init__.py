"""Steady states and resolvents of the full Liouvillian."""
