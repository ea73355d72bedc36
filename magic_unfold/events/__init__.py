"""From event trees to histograms."""
