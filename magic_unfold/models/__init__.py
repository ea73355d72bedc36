"""Spectral models, their integrals, and absorption."""
