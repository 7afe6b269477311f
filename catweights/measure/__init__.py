"""Pair counts, estimators and the check."""
