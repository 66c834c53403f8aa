"""Kernels, level-set operations and shapes. Arrays only."""
