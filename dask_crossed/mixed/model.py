"""Where pickles of release 0.2.0 look for `MixedFit`, which then says how to migrate them."""

from dask_crossed.mixed.results.model import MixedFit

__all__ = ["MixedFit"]
