"""The Dask graphs that turn records into level tables and sums."""
