"""The deviance, its derivatives, and the search for its minimum. Knows no Dask."""
