"""Forecasts that iesd makes itself, from the history of a series."""
