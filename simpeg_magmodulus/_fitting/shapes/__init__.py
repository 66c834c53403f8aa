"""Fitting parametric shapes to the data, and choosing among them."""
