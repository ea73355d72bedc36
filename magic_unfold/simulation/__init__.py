"""A MAGIC-like telescope that observes a known spectrum."""
