"""Examining the data for faults that would move a result without failing the check."""
