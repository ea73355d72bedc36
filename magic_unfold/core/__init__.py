"""What every layer shares: errors, units, limits, files, settings and workers."""
