"""The process that runs cycles on the clock, and what it shows over HTTP."""
