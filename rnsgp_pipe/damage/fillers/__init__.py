"""Losses in disguise: the values that a logger or an exporter wrote where it had no sample."""
