"""Fermions on the chain: reordering their modes, and the basis in which their jumps are local."""
