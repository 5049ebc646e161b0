"""Tasks and how they run, and every use of Dask's private names. Knows no records or statistics."""
