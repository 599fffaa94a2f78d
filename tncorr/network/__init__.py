"""The vectorized chain: its basis, MPS, MPOs, truncation and time steps. It knows no detector."""
