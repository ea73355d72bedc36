"""The package's version, which the build reads too, and that of the files it writes."""

VERSION = "0.4.0"
FORMAT = 4
