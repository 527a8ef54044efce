"""The cycle, and what it decides when there is no new plan."""
