"""Fits, forecasts and exports."""
