"""A plant and a world to run the real cycle against."""
