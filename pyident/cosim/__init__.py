"""The co-simulation master."""
