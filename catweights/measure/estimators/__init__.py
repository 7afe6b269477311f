"""Correlation functions from pair sums, with their jackknife samples."""
