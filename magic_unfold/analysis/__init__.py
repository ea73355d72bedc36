"""From an Observation to flux points and fits."""
