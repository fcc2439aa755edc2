"""Weigh, estimate, smooth and restore: the posterior behind `solve`, `predict`, `sample` and the windows."""
