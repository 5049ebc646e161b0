"""The mixed model from end to end: read the records, search for the optimum, close."""

from functools import partial

from dask_crossed.choices import MISSING, SOLVERS
from dask_crossed.engine import blas
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, check_choice, check_seed, warn
from dask_crossed.formula.terms import Formula
from dask_crossed.mixed.estimating import linear_estimates
from dask_crossed.mixed.likelihood.deviance import Score
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.search import Search
from dask_crossed.mixed.records import identification
from dask_crossed.mixed.records.inputs import Inputs
from dask_crossed.mixed.records.reading import ModelRecords, read
from dask_crossed.mixed.results import notes
from dask_crossed.mixed.results.model import MixedFit
from dask_crossed.mixed.solvers.equations import Equations
from dask_crossed.report.progress import progress_bar
from dask_crossed.sources.opening import open_source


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
        records, equations = read(source, runner, inputs)
        search = Search(
            equations=equations,
            parameters=_identified_parameters(records, equations),
            solver=records.solver(solver, int(seed)),
            reml=bool(reml),
            announce=runner.announce,
        )
        optimum = search.maximise(partial(_check_against_fixed, records))
        model = MixedFit(*linear_estimates(records, search, optimum), records.survey.matrices)
    names = list(model.design.n_levels)
    for message in (*notes.warnings(model._inference), *model._levels.warnings(names)):
        warn(message)
    return model


def _identified_parameters(records: ModelRecords, equations: Equations) -> Parameters:
    """Those of Γ, if the data can tell them apart."""
    raw = records.columns.raw
    parameters = Parameters(raw.term_widths)
    bases = [parameters.of_group(k) for k in range(len(raw.names))]
    identification.check_terms(raw.names, equations, bases, records.structure.nested)
    return parameters


def _check_against_fixed(records: ModelRecords, score: Score) -> None:
    whole, explained = score.traces.mean(axis=0), score.squares[:-1].sum(axis=0)
    by_group = score.parameters.by_group
    identification.check_against_fixed(
        records.columns.raw.names, by_group(whole), by_group(explained)
    )
