"""From a site to its problem, and from a solution to an audited plan."""
