"""Magnetic kernels and the engines that apply them. Arrays only."""
