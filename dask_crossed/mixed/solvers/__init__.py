"""The mixed model's equations, and two ways to solve them. Knows no Dask."""
