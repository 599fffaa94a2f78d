"""The vectorized chain: basis, MPOs, MPSs, truncation and time steps. Knows no detector."""
