"""Measured records: simulate them, read them, estimate their correlators, and fit a model."""
