"""What an inversion returns, and its stored format."""
