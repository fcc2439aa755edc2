"""What a study consists of: its recordings, their names, metadata and settings."""
