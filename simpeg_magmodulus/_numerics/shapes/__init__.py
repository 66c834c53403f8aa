"""Bodies described by a few parameters."""
