"""Cards and files in, a folder of results out."""
