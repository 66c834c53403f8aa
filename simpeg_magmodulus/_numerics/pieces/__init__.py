"""One family of shapes, of which the posterior builds every body: its geometry and its field."""
