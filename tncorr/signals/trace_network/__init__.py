"""The trace of a sharp correlator as an uncontracted tensor network, on any lattice."""
