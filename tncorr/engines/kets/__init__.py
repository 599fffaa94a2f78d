"""The engine that evolves kets, for pure or purified states without dissipation."""
