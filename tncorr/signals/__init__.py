"""Correlators, spectra and error control, each written once over the engine protocol."""
