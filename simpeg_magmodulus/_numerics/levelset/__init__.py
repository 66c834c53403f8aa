"""Level-set numerics on a regular grid. Arrays only."""
