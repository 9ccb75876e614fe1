"""Estimate many logs at once, on local processes or a Dask cluster."""
