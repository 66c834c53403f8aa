"""`invert_posterior`: the model of a prepared problem, its chains, and what they found."""
