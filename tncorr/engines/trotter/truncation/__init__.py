"""What truncation does to a signal, where comparing two runs could miss it."""
