"""Opening saved models."""

from dask_crossed.moments import codec
from dask_crossed.moments.effects import Effects
from dask_crossed.moments.model import CrossedFit
from dask_crossed.sources.files import Options, Path
from dask_crossed.store import folders


def load(path: Path, *, storage_options: Options = None) -> CrossedFit | Effects:
    """Open what `CrossedFit.save` or `Effects.save` wrote.

    Parameters
    ----------
    path : str or path
        A folder or an fsspec URL.
    storage_options : dict, optional
        For the fsspec file system.

    Returns
    -------
    CrossedFit or Effects
        Whichever was saved. A fit made by the shuffle strategy reads its level tables when they
        are needed, so its folder must stay in place.

    Raises
    ------
    CrossedError
        If the folder is no model, is damaged, or has a newer format.
    """
    saved, levels = folders.open_saved(path, storage_options)
    if saved["kind"] == "fit":
        return CrossedFit(codec.sums(saved["sums"]), levels)
    return Effects(
        tuple(saved["names"]), saved["mean"], saved["iterations"], saved["converged"], levels
    )
