"""The Observation: binning, averaging and combining counts and exposure."""
