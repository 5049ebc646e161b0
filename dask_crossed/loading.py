"""Opening saved and pickled models."""

from typing import TypeVar

from dask_crossed.errors import CrossedError
from dask_crossed.fixed.results.components import Components
from dask_crossed.fixed.results.decomposition import Decomposition
from dask_crossed.fixed.results.estimates import FixedEstimates
from dask_crossed.fixed.results.model import FixedFit
from dask_crossed.formula.columns.responses import ResponseKind
from dask_crossed.formula.saved import GUARD, saved_matrices
from dask_crossed.levels.kept import Levels
from dask_crossed.mixed.results.estimates import Estimates
from dask_crossed.mixed.results.inference import response_kind
from dask_crossed.mixed.results.model import MixedFit
from dask_crossed.moments.effects import Effects
from dask_crossed.moments.model import CrossedFit
from dask_crossed.moments.sums import Sums
from dask_crossed.report.content import distinct
from dask_crossed.sources.files import Options, Path
from dask_crossed.store import folders, packing
from dask_crossed.store.codec import decode
from dask_crossed.store.manifests import Manifest

Model = CrossedFit | Effects | MixedFit | FixedFit | Decomposition
_Fit = TypeVar("_Fit", MixedFit, FixedFit)


def load(path: Path, *, storage_options: Options = None) -> Model:
    """Open what the `save` of a fit or of its effects wrote.

    Parameters
    ----------
    path : str or path
        A folder or an fsspec URL.
    storage_options : dict, optional
        For the fsspec file system.

    Returns
    -------
    CrossedFit, Effects, MixedFit, FixedFit or Decomposition
        Whichever was saved. A model whose level tables are in several shards reads them when they
        are needed, so its folder must stay in place.

    Raises
    ------
    CrossedError
        If the folder is no model, is damaged, or has a newer format.

    Examples
    --------
    >>> dc.fit(dc.simulate(300, 200, 6000, seed=0)).save("model")
    >>> dc.load("model").variances.round(1).to_dict()
    {'row': 2.0, 'col': 0.5, 'residual': 1.0}
    """
    return assemble(folders.open_saved(path, storage_options), f"at {path}")


def unpickle(files: packing.PackedFiles, address: folders.Address | None = None) -> Model:
    """What every pickle of a model calls. Its module, name and arguments must never change."""
    return assemble(packing.unpack(files, address), "in this pickle")


def assemble(found: folders.Saved, where: str) -> Model:
    """The model of a manifest and its tables."""
    model = _model(*found, where)
    model.metadata = found.manifest.get("metadata", {})
    return model


def _model(saved: Manifest, levels: Levels, where: str) -> Model:
    if saved["kind"] == "mixed":
        estimates = decode(Estimates, saved["estimates"])
        matrices = saved_matrices(estimates.formula, estimates.state, response_kind(estimates))
        return _checked(MixedFit(estimates, levels, matrices), saved, where)
    if saved["kind"] == "fixed":
        return _fixed(saved, levels, where)
    if saved["kind"] == "decomposition":
        return Decomposition(decode(Components, saved["components"]), _fixed(saved, levels, where))
    if saved["kind"] == "fit":
        return CrossedFit(decode(Sums, saved["sums"]), levels)
    factors = tuple(saved["names"])
    return Effects(factors, saved["mean"], saved["iterations"], saved["converged"], levels)


def _fixed(saved: Manifest, levels: Levels, where: str) -> FixedFit:
    estimates = decode(FixedEstimates, saved["estimates"])
    matrices = saved_matrices(estimates.formula, estimates.state, ResponseKind.NUMBER, True)
    return _checked(FixedFit(estimates, levels, matrices), saved, where)


def _checked(model: _Fit, saved: Manifest, where: str) -> _Fit:
    names: list[str] = list(model.coefficients.index)
    before = saved["coefficient_names"]  # which an old pickle may lack
    if before is not None and distinct(before) not in (names, [*names, GUARD]):
        raise CrossedError(
            f"The formula of the model {where} now gives other columns than when it was saved. "
            "Install the version of formulaic that it was fitted with, or fit again."
        )
    return model
