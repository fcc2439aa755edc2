"""The pictures of the README and the manual. `python -m pipelines.pictures` draws them."""
