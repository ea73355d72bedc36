"""The package's version, which the build reads too, and that of the files it writes."""

VERSION = "0.3.0"
FORMAT = 3
