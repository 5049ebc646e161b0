"""Variance components, standard errors and predictions for huge crossed data, on Dask.

The names below are the public interface. Every submodule is private.
"""

from dask_crossed.errors import CrossedError, CrossedWarning
from dask_crossed.fitting import fit
from dask_crossed.results.effects import Effects
from dask_crossed.results.loading import load
from dask_crossed.results.model import CrossedFit
from dask_crossed.simulation.frames import simulate
from dask_crossed.sources.reading import read

__version__ = "0.1.0"
__all__ = [
    "CrossedError",
    "CrossedFit",
    "CrossedWarning",
    "Effects",
    "fit",
    "load",
    "read",
    "simulate",
]
