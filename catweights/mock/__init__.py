"""Simulated catalogues with known truth."""
