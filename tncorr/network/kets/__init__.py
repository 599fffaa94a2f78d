"""Complex matrix-product states in Schmidt form, whose bonds carry a conserved charge."""
