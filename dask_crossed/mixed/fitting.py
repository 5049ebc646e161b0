"""The mixed model from end to end: formula, readings, search, errors, result."""

import pyarrow as pa

from dask_crossed.choices import MISSING, SOLVERS
from dask_crossed.engine import blas
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, check_choice, check_seed, warn
from dask_crossed.formula.terms import Formula
from dask_crossed.levels.tally import data_changed
from dask_crossed.mixed.choosing import maximise
from dask_crossed.mixed.columns import RawColumns, WhiteColumns
from dask_crossed.mixed.estimators import identification
from dask_crossed.mixed.estimators.estimates import Estimates
from dask_crossed.mixed.estimators.parameters import Parameters
from dask_crossed.mixed.estimators.reporting import Unwhitened, convergence
from dask_crossed.mixed.model import MixedFit
from dask_crossed.mixed.passes.closing import close
from dask_crossed.mixed.passes.coding import Coding, shard_records
from dask_crossed.mixed.passes.inputs import Inputs
from dask_crossed.mixed.passes.preparing import prepare
from dask_crossed.mixed.passes.survey import Survey, survey
from dask_crossed.mixed.report import notes
from dask_crossed.mixed.solvers.blocks import Stack
from dask_crossed.report.progress import progress_bar
from dask_crossed.sources.opening import open_source
from dask_crossed.sources.source import Source


def lmer(
    formula: str,
    data: object,
    *,
    reml: bool = True,
    weights: str | None = None,
    missing: str = "drop",
    solver: str = "auto",
    seed: int = 0,
    progress: bool | None = None,
) -> MixedFit:
    """Fit a linear mixed model as lme4 does, at linear cost, on the active Dask scheduler.

    Parameters
    ----------
    formula : str
        As in lme4: ``"rating ~ price + (1 | user) + (1 + price | item)"``.
    data : DataFrame, table, or path
        Whatever `fit` takes. Only the columns in the formula are read, usually twice.
    reml : bool
        Whether to maximise the restricted likelihood, or the plain one. To `compare` models with
        different fixed terms, use False.
    weights : str, optional
        A column of weights. A record's residual variance is σ² over its weight.
    missing : {"drop", "error"}
        What to do with records that lack one of the formula's columns.
    solver : {"auto", "direct", "iterative"}
        The direct solver is exact, and its cost is cubic in the levels beyond the largest group's.
        The iterative one is linear, with a small Monte Carlo error that `convergence` reports.
        "auto" is direct where that is cheap.
    seed : int
        For the iterative solver's random probes.
    progress : bool, optional
        By default a bar shows on long fits, in a terminal or a notebook only.

    Returns
    -------
    MixedFit

    Raises
    ------
    CrossedError
        If the formula or the data are unreadable, the data change between two readings, or they
        cannot identify the model.

    Warns
    -----
    CrossedWarning
        If records or aliased columns are dropped, or the search does not converge.

    References
    ----------
    D. Bates, M. Mächler, B. Bolker and S. Walker (2015). Fitting linear mixed-effects models using
    lme4. Journal of Statistical Software 67(1).
    """
    check_choice("reml", reml, (True, False))
    check_choice("missing", missing, MISSING)
    check_choice("solver", solver, SOLVERS)
    check_seed(seed)
    if not (weights is None or isinstance(weights, str)):
        raise CrossedError(
            f"weights names a column, and cannot be a {type(weights).__name__}. Add the weights to "
            "the data, and give that column's name."
        )
    inputs = Inputs(Formula.parse(formula), weights)
    source = open_source(data, inputs.wanted).records(missing)
    with progress_bar(progress) as show, blas.single_threaded():
        runner = Runner.current(show, source.needs)
        model = _fit(source, runner, inputs, bool(reml), solver, int(seed))
    names = list(model.design.n_levels)
    for message in (*notes.warnings(model._inference), *model._levels.warnings(names)):
        warn(message)
    return model


def _fit(
    source: Source, runner: Runner, inputs: Inputs, reml: bool, solver: str, seed: int
) -> MixedFit:
    found = survey(source, runner, inputs)
    raw = RawColumns(inputs, found.matrices, _solver_order(found))
    labels: list[pa.Array] = [found.labels[k] for k in raw.order[1:]]
    widths, names = raw.term_widths, raw.names
    identification.check_size(names, widths)

    stack = Stack(tuple(map(len, labels)), tuple(raw.widths[1:]))
    coding = Coding(raw.read, labels, stack, found.n, raw.n_values, data_changed)
    sharded = shard_records(source, runner, coding, raw.triangles)
    found.tally.check_same(sharded.tally)
    identification.check_levels(names, widths, (sharded.n_absorbed, *stack.counts), found.n)
    columns = WhiteColumns.of(raw, sharded.summary, found.n)
    prepared = prepare(sharded, runner, stack, columns, found.n)
    parameters = Parameters(widths)
    identification.check_terms(names, prepared.equations, parameters, prepared.nested)

    optimum, covariance, n_probes = maximise(
        prepared, parameters, names, labels, reml, solver, seed
    )
    mean_weight = float(sharded.summary.fixed.r[0, 0] ** 2 / found.n)
    result = Unwhitened(
        optimum.likelihood,
        columns.fixed,
        columns.random,
        widths,
        raw.places,
        mean_weight,
        sharded.summary.log_weights,
    )
    types = inputs.group_types(found.tally)
    sandwich, levels = close(result, prepared, sharded.shards, columns, labels, types)
    groups = result.groups(names, prepared.nested)
    estimates = Estimates(
        inputs.formula.text,
        dict(found.matrices.state),
        inputs.weights,
        reml,
        found.n,
        found.tally.n_dropped,
        found.checksums,
        result.deviances,
        result.coefficients(sandwich, covariance),
        result.variances(sandwich),
        result.sigma**2,
        groups,
        convergence(optimum, groups, n_probes, prepared.shards.n_passes),
    )
    return MixedFit(estimates, levels, found.matrices)


def _solver_order(found: Survey) -> list[int]:
    """The group with the most levels, then the others from the fewest effects up."""
    sizes = [
        -1 if labels is None else len(labels) * sum(len(term.names) for term in terms)
        for labels, terms in zip(found.labels, found.matrices.random, strict=True)
    ]
    return sorted(range(len(sizes)), key=sizes.__getitem__)
