"""The entry points of the fixed effects, each a few steps: read, select, solve, close."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import overload

from dask_crossed.errors import CrossedError, check_seed, warn
from dask_crossed.fixed.clusters import cluster_names
from dask_crossed.fixed.least_squares import LeastSquares
from dask_crossed.fixed.leave_out import FEWEST_PROBES, leave_out
from dask_crossed.fixed.regressing import regress
from dask_crossed.fixed.results import notes
from dask_crossed.fixed.results.decomposition import Decomposition
from dask_crossed.fixed.results.estimates import EFFECT, NULL_ROUNDING
from dask_crossed.fixed.results.model import FixedFit
from dask_crossed.fixed.selection import without_singletons
from dask_crossed.fixed.structure import GroupStructure
from dask_crossed.fixed.usable import usable_records
from dask_crossed.formula.terms import Formula
from dask_crossed.levels.tables import Tables
from dask_crossed.records.inputs import Inputs
from dask_crossed.records.reading import Reading
from dask_crossed.segments.formulas import fit_formula
from dask_crossed.segments.labelling import By
from dask_crossed.segments.results import Segments


@overload
def feols(
    formula: str,
    data: object,
    *,
    weights: str | None = ...,
    cluster: str | Sequence[str] | None = ...,
    missing: str = ...,
    by: None = ...,
    progress: bool | None = ...,
    family: None = ...,
) -> FixedFit: ...
@overload
def feols(
    formula: str,
    data: object,
    *,
    weights: str | None = ...,
    cluster: str | Sequence[str] | None = ...,
    missing: str = ...,
    by: By,
    progress: bool | None = ...,
    family: None = ...,
) -> Segments[FixedFit]: ...
def feols(
    formula: str,
    data: object,
    *,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    missing: str = "drop",
    by: By | None = None,
    progress: bool | None = None,
    family: None = None,
) -> FixedFit | Segments[FixedFit]:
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
        One or two columns, groups or not, within whose levels the noise may be correlated. Two may
        be written ``"a + b"``. By default the first two groups that have 50 levels or more. With
        none, as by ``cluster=[]``, the errors allow for uneven noise alone.
    missing : {"drop", "error"}
        What to do with records that lack one of those columns.
    by : str or list of str, optional
        Columns, or functions of time such as ``"week(ts)"``. The records that share their values
        are a segment, and each segment gets a model of its own.
    progress : bool, optional
        By default a bar shows on long fits, in a terminal or a notebook only.
    family : None
        Not for `feols`: clicks, counts, amounts and ratings are fitted by `glmer`.

    Returns
    -------
    FixedFit
        Or with `by`, the `Segments` that holds one for each segment.

    Raises
    ------
    CrossedError
        If the formula or the data are unreadable, the formula has instruments or slopes within
        groups, or the effects fit the response exactly.

    Warns
    -----
    CrossedWarning
        If incomplete records or absorbed covariates are dropped, a coefficient rests on very few
        clusters, or the solver does not converge.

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
    return fit_formula(partial(_feols, names), data, inputs, missing, by, progress)


def _feols(clusters: Sequence[str] | None, reading: Reading) -> FixedFit:
    with reading as found:
        found.check_room(None, n_probes=0)
        records = without_singletons(found)
        found.check_room(records.columns.width - 1, n_probes=0)
        structure = GroupStructure.of(records)
        found.stages.ended("selection", n := records.coded.n)
        solution = LeastSquares.of(records, structure)
        found.stages.ended("least squares", n)
        model = regress(records, structure, solution, clusters, found.survey.n - n)
        found.stages.ended("effects and errors", n)
    _warn(notes.warnings(model._inference), model)
    return model


@overload
def decompose(
    formula: str,
    data: object,
    *,
    missing: str = ...,
    seed: int = ...,
    by: None = ...,
    progress: bool | None = ...,
) -> Decomposition: ...
@overload
def decompose(
    formula: str,
    data: object,
    *,
    missing: str = ...,
    seed: int = ...,
    by: By,
    progress: bool | None = ...,
) -> Segments[Decomposition]: ...
def decompose(
    formula: str,
    data: object,
    *,
    missing: str = "drop",
    seed: int = 0,
    by: By | None = None,
    progress: bool | None = None,
) -> Decomposition | Segments[Decomposition]:
    """Split the variance between two groups whose levels may choose each other.

    Good workers may gather in good firms, which `fit` and `lmer` assume that they do not. This
    assumes nothing of the effects. It estimates every one, and takes their noise out of their
    variances and their covariance by leaving out one pair of levels at a time.

    Parameters
    ----------
    formula : str
        As for `feols`: ``"wage ~ hours | worker + firm + year"``. The first two groups are
        decomposed. Covariates and further groups are taken out first.
    data : DataFrame, table, or path
        Whatever `fit` takes. Only the columns in the formula are read, usually twice.
    missing : {"drop", "error"}
        What to do with records that lack one of those columns.
    seed : int
        For the random probes. For one seed, the order of the records changes nothing.
    by : str or list of str, optional
        Columns, or functions of time such as ``"week(ts)"``. The records that share their values
        are a segment, and each segment gets a model of its own.
    progress : bool, optional
        By default a bar shows on long fits, in a terminal or a notebook only.

    Returns
    -------
    Decomposition
        Or with `by`, the `Segments` that holds one for each segment.

    Raises
    ------
    CrossedError
        As for `feols`; and if the groups are nested, or too few levels move.

    Warns
    -----
    CrossedWarning
        As for `feols`; and if most records cannot be used, or the levels are weakly connected.

    References
    ----------
    P. Kline, R. Saggio and M. Sølvsten (2020). Leave-out estimation of variance components.
    Econometrica 88(5).

    Examples
    --------
    >>> market = dc.simulate(8000, 200, 40_000, moves=0.2, sorting=0.4, seed=1)
    >>> round(dc.decompose("value ~ 1 | row + col", market).correlation, 1)
    0.4
    """
    check_seed(seed)
    parsed = Formula.parse(formula, has_fixed_groups=True)
    if len(parsed.groups) < 2:
        raise CrossedError(
            "decompose splits the variance between two groups, as in 'wage ~ 1 | worker + firm'. "
            "For one group, use lmer."
        )
    inputs = Inputs(parsed, None, n_candidates=2)
    return fit_formula(partial(_decompose, int(seed)), data, inputs, missing, by, progress)


def _decompose(seed: int, reading: Reading) -> Decomposition:
    with reading as found:
        found.check_room(None, n_probes=2 * FEWEST_PROBES)
        records, losses = usable_records(found)
        found.check_room(records.columns.width - 1, n_probes=2 * FEWEST_PROBES)
        structure = GroupStructure.of(records)
        found.stages.ended("selection", n := records.coded.n)
        solution = LeastSquares.of(records, structure)
        found.stages.ended("least squares", n)
        regression = regress(records, structure, solution)
        found.stages.ended("effects and errors", n)
        _check_separate(regression)
        components = leave_out(records, solution, regression, losses, seed)
        found.stages.ended("leave-out", n)
        model = Decomposition(components, regression)
    _warn(model._splitting.warnings(), regression)
    return model


def _check_separate(regression: FixedFit) -> None:
    """No further group may share in the effects of the first two."""
    if not regression._inference.estimates.n_null_vectors:
        return
    names = regression._inference.group_names
    for k in (0, 1):
        if regression._levels.reduce("null-vectors", partial(_is_arbitrary, k)):
            raise CrossedError(
                f"The effects of {names[k]} cannot be told from those of {', '.join(names[2:])}, "
                "as where one group is nested in another. Leave such a group out: its effects "
                f"then count as part of {names[k]}'s."
            )


def _is_arbitrary(k: int, tables: Tables) -> bool:
    return bool((abs(tables[k].values[:, EFFECT + 1 :]) > NULL_ROUNDING).any())


def _warn(messages: Iterable[str], model: FixedFit) -> None:
    warn(*messages, *model._levels.warnings(model._inference.group_names))
