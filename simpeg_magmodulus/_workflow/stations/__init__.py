"""Which stations are fitted, and how they cover the map."""
