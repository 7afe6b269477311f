"""Counting pairs. Trees and slop are known here alone."""
