"""The package's version, and the version of its numbers."""

__version__ = "0.2.0"

# Raise this whenever the same input and settings would give other results.
RESULTS_VERSION = 3
