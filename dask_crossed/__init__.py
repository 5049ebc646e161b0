"""Variance components, standard errors and predictions for huge crossed data, on Dask.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dask_crossed.errors import CrossedError, CrossedWarning

if TYPE_CHECKING:
    from dask_crossed.fixed.fitting import decompose, feols
    from dask_crossed.fixed.results.decomposition import Decomposition
    from dask_crossed.fixed.results.model import FixedFit
    from dask_crossed.loading import load
    from dask_crossed.mixed.fitting import glmer, lmer
    from dask_crossed.mixed.results.comparing import compare
    from dask_crossed.mixed.results.model import MixedFit
    from dask_crossed.moments.effects import Effects
    from dask_crossed.moments.fitting import fit
    from dask_crossed.moments.model import CrossedFit
    from dask_crossed.segments.results import Segments
    from dask_crossed.simulation.frames import simulate
    from dask_crossed.sources.reading import read

__version__ = "0.4.0.dev0"
__all__ = [
    "CrossedError",
    "CrossedFit",
    "CrossedWarning",
    "Decomposition",
    "Effects",
    "FixedFit",
    "MixedFit",
    "Segments",
    "compare",
    "decompose",
    "feols",
    "fit",
    "glmer",
    "lmer",
    "load",
    "read",
    "simulate",
]

# Each is imported on first use, so that the command's --help need not wait for Dask.
_HOMES = {
    "CrossedFit": "moments.model",
    "Decomposition": "fixed.results.decomposition",
    "Effects": "moments.effects",
    "FixedFit": "fixed.results.model",
    "MixedFit": "mixed.results.model",
    "Segments": "segments.results",
    "compare": "mixed.results.comparing",
    "decompose": "fixed.fitting",
    "feols": "fixed.fitting",
    "fit": "moments.fitting",
    "glmer": "mixed.fitting",
    "lmer": "mixed.fitting",
    "load": "loading",
    "read": "sources.reading",
    "simulate": "simulation.frames",
}

if not TYPE_CHECKING:  # type checkers should still catch a misspelt name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
