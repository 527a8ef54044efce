"""Prices that depend on where a settlement period closes: carbon and certificates."""
