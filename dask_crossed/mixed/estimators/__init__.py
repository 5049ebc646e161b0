"""The likelihood, its maximum and the errors, one file a topic. Knows no Dask."""
