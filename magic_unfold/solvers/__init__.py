"""Y = M S for any quantity. Knows no energies and no files."""
