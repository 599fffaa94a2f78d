"""States, and the Trotter and exact engines behind one protocol."""
