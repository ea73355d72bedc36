"""What every layer shares: errors, units, caps on size, files and workers."""
