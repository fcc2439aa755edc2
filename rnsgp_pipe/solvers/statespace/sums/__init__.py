"""f as a sum of independent state-space components."""
