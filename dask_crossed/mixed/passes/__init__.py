"""The Dask graphs that turn records into shards of codes, and a solution into level tables."""
