"""What a survey holds besides its targets: a random background, and bad stations."""
