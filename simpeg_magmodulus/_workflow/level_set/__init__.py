"""One inversion, from its start to its result."""
