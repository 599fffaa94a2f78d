"""The basis states that a start can reach, and the matrices of operators between them."""
