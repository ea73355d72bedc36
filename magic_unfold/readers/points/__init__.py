"""Flux points from tables and files: ours, a paper's, naima's, Fermipy's and Gammapy's.

`table.read_flux_points` takes these steps:

1. `files` opens the table, with its columns as they are headed. `text` does so for plain text.
2. `naming` gives each column its meaning, from the user's ``columns`` or from `headings`.
3. `values` takes the energies, values, errors and limits from them, and `keywords` the rest.
4. `covariance` adds the correlations, and for our own points the resolution.
"""
