"""URLs, credentials and atomic writes, on any file system."""
