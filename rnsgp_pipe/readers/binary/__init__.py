"""Devices' own files, decoded a few megabytes at a time."""
