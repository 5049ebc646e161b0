"""Opening saved models."""

from dask_crossed.errors import CrossedError
from dask_crossed.formula.saved import GUARD, saved_matrices
from dask_crossed.mixed.results.estimates import Estimates
from dask_crossed.mixed.results.inference import response_kind
from dask_crossed.mixed.results.model import MixedFit
from dask_crossed.moments.effects import Effects
from dask_crossed.moments.model import CrossedFit
from dask_crossed.moments.sums import Sums
from dask_crossed.report.content import distinct
from dask_crossed.sources.files import Options, Path
from dask_crossed.store import folders
from dask_crossed.store.codec import decode


def load(path: Path, *, storage_options: Options = None) -> CrossedFit | Effects | MixedFit:
    """Open what the `save` of a fit or of its effects wrote.

    Parameters
    ----------
    path : str or path
        A folder or an fsspec URL.
    storage_options : dict, optional
        For the fsspec file system.

    Returns
    -------
    CrossedFit, Effects or MixedFit
        Whichever was saved. A model whose level tables are in several shards reads them when they
        are needed, so its folder must stay in place.

    Raises
    ------
    CrossedError
        If the folder is no model, is damaged, or has a newer format.
    """
    saved, levels = folders.open_saved(path, storage_options)
    if saved["kind"] == "mixed":
        estimates = decode(Estimates, saved["estimates"])
        matrices = saved_matrices(estimates.formula, estimates.state, response_kind(estimates))
        model = MixedFit(estimates, levels, matrices)
        names = list(model.coefficients.index)
        if distinct(saved["coefficient_names"]) not in (names, [*names, GUARD]):
            raise CrossedError(
                f"The formula of the model at {path} now gives other columns than when it was "
                "saved. Install the version of formulaic that it was fitted with, or fit again."
            )
        return model
    if saved["kind"] == "fit":
        return CrossedFit(decode(Sums, saved["sums"]), levels)
    factors = tuple(saved["names"])
    return Effects(factors, saved["mean"], saved["iterations"], saved["converged"], levels)
