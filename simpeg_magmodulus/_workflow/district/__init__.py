"""Inverting a district in overlapping tiles."""
