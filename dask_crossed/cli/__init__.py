"""The command ``dask-crossed``."""
