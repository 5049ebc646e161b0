"""The Dask graphs that turn records into level tables and sums. Knows no files and no display."""
