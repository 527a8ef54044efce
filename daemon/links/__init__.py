"""Ways to the plant other than the store."""
