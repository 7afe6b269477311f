"""Appending weight columns to files."""
