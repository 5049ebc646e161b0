"""The mathematics, one file a topic. Knows no Dask and no files."""
