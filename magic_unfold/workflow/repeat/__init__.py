"""Repeating an analysis: from the runs that its folder holds, or by its card."""
