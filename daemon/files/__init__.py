"""Reads files as people have them. Start at `reader.read_series`."""
