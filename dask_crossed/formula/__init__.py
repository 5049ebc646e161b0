"""A formula as terms, and a batch as a matrix. Knows no Dask and no files."""
