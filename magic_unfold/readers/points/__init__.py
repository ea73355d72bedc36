"""Flux points from tables and files: ours, a paper's, Fermipy's and Gammapy's."""
