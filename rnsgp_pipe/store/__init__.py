"""The Zarr store: how results are laid out, published and opened."""
