"""Contractions of plain arrays, from which the algorithms on MPS and MPOs are built."""
