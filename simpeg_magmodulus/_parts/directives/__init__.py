"""Per-epoch policies of the level-set inversion."""
