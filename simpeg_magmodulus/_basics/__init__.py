"""Checks, stored containers, memory, threads and errors."""
