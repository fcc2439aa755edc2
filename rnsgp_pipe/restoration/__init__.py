"""Bridge lost samples, rebuild saturated ones, and find rhythm."""
