"""The weighted mixed-model equations, and two ways to solve them. Knows no Dask, no statistics."""
