"""Dask clusters, on this machine or in batch jobs."""
