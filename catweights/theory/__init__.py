"""Spectra, covariances and correlation functions of a survey."""
