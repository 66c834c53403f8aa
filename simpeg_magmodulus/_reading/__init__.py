"""Readers of surveys, meshes, topography and drill holes."""
