"""Prices, weather and carbon intensity, fetched into the store."""
