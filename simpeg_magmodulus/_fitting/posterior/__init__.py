"""One model of the ground: a prior, a likelihood, moves, and the chains that use them."""
