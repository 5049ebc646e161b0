"""The entry points of the fixed effects, each a few steps: read, select, solve, close."""

from collections.abc import Sequence

from dask_crossed.errors import CrossedError, warn
from dask_crossed.fixed.clusters import cluster_names
from dask_crossed.fixed.least_squares import LeastSquares
from dask_crossed.fixed.regressing import regress
from dask_crossed.fixed.results import notes
from dask_crossed.fixed.results.model import FixedFit
from dask_crossed.fixed.selection import without_singletons
from dask_crossed.fixed.structure import Structure
from dask_crossed.formula.terms import Formula
from dask_crossed.records.inputs import Inputs
from dask_crossed.records.reading import surveyed


def feols(
    formula: str,
    data: object,
    *,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    missing: str = "drop",
    progress: bool | None = None,
    family: None = None,
) -> FixedFit:
    """Fit a linear model with fixed effects, whose coefficients the levels cannot confound.

    Every level gets an effect of its own, of which nothing is assumed. So a coefficient rests only
    on how its covariate varies within the levels, as a price does for one item.

    Parameters
    ----------
    formula : str
        As in fixest: ``"sales ~ log(price) | item + store^month"``. The covariates are as for
        `lmer`, and the groups follow the bar. ``a^b`` or ``a:b`` has a level for each pair.
    data : DataFrame, table, or path
        Whatever `fit` takes. Only the columns that are needed are read, usually twice.
    weights : str, optional
        A column of weights, for weighted least squares.
    cluster : str or list of str, optional
        One or two columns, groups or not, within whose levels the noise may be correlated. By
        default the first two groups that have 50 levels or more. With none, as by ``cluster=[]``,
        the errors allow for uneven noise alone.
    missing : {"drop", "error"}
        What to do with records that lack one of those columns.
    progress : bool, optional
        By default a bar shows on long fits, in a terminal or a notebook only.
    family : None
        Not for `feols`: clicks, counts, amounts and ratings are fitted by `glmer`.

    Returns
    -------
    FixedFit

    Raises
    ------
    CrossedError
        If the formula or the data are unreadable, the formula has instruments or slopes within
        groups, or the effects fit the response exactly.

    Warns
    -----
    CrossedWarning
        If incomplete records or absorbed covariates are dropped, or the solver does not converge.

    References
    ----------
    A. Cameron, J. Gelbach and D. Miller (2011). Robust inference with multiway clustering. Journal
    of Business & Economic Statistics 29(2).

    Examples
    --------
    >>> records = dc.simulate(500, 60, 5000, coefficients=[0.5], seed=1)
    >>> model = dc.feols("value ~ x1 | row + col", records)
    >>> print(model.coefficients.round(1).to_dict(), model.design.clusters)
    {'x1': 0.5} {'row': 500, 'col': 60}
    """
    if family is not None:
        raise CrossedError(
            f"feols fits by least squares, and takes no family. For {family!r} with random "
            "effects, use glmer(formula, data, family=...)."
        )
    parsed = Formula.parse(formula, has_fixed_groups=True)
    names, groups = cluster_names(cluster, parsed), {group.name for group in parsed.groups}
    inputs = Inputs(parsed, weights, clusters=tuple(x for x in names or () if x not in groups))
    with surveyed(data, inputs, missing, progress) as found:
        found.check_room(None, n_probes=0)
        records = without_singletons(found)
        found.check_room(records.columns.width - 1, n_probes=0)
        structure = Structure.of(records)
        solution = LeastSquares.of(records, structure)
        model = regress(records, structure, solution, names, found.survey.n - records.coded.n)
    for message in (
        *notes.warnings(model._inference),
        *model._levels.warnings(list(model.design.n_levels)),
    ):
        warn(message)
    return model
