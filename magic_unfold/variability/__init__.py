"""Sources that vary: one spectral shape, and a level for each run."""
