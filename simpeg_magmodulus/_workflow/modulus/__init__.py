"""Turning measured data into a modulus."""
