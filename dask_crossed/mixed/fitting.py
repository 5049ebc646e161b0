"""The mixed models from end to end: read the records, search for the optimum, close."""

from functools import partial
from typing import overload

import numpy as np

from dask_crossed.choices import APPROXIMATIONS, SOLVERS
from dask_crossed.errors import CrossedError, check_choice, check_seed, warn
from dask_crossed.formula.columns.responses import never_varies
from dask_crossed.formula.terms import Formula
from dask_crossed.mixed.estimating.generalised import generalised_estimates
from dask_crossed.mixed.estimating.linear import linear_estimates
from dask_crossed.mixed.likelihood.deviance import Score
from dask_crossed.mixed.likelihood.families import Family, family_named
from dask_crossed.mixed.likelihood.generalised import GeneralisedSearch
from dask_crossed.mixed.likelihood.integration import Quadrature
from dask_crossed.mixed.likelihood.other_levels import OtherLevels
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.rounds import Rounds
from dask_crossed.mixed.likelihood.search import Search
from dask_crossed.mixed.likelihood.working import Laplace
from dask_crossed.mixed.preparing import identification
from dask_crossed.mixed.preparing.reading import ModelRecords, read
from dask_crossed.mixed.preparing.reweighting import Reweigher
from dask_crossed.mixed.results import notes
from dask_crossed.mixed.results.model import MixedFit
from dask_crossed.records.inputs import Inputs
from dask_crossed.records.reading import Reading
from dask_crossed.segments.formulas import fit_formula
from dask_crossed.segments.labelling import By
from dask_crossed.segments.results import Segments
from dask_crossed.solvers.equations import Equations

# An offset that varies more than this would give means over dozens of orders of magnitude.
_WIDEST_OFFSET = 20.0


@overload
def lmer(
    formula: str,
    data: object,
    *,
    reml: bool = ...,
    weights: str | None = ...,
    missing: str = ...,
    solver: str = ...,
    seed: int = ...,
    by: None = ...,
    progress: bool | None = ...,
    family: None = ...,
) -> MixedFit: ...
@overload
def lmer(
    formula: str,
    data: object,
    *,
    reml: bool = ...,
    weights: str | None = ...,
    missing: str = ...,
    solver: str = ...,
    seed: int = ...,
    by: By,
    progress: bool | None = ...,
    family: None = ...,
) -> Segments[MixedFit]: ...
def lmer(
    formula: str,
    data: object,
    *,
    reml: bool = True,
    weights: str | None = None,
    missing: str = "drop",
    solver: str = "auto",
    seed: int = 0,
    by: By | None = None,
    progress: bool | None = None,
    family: None = None,
) -> MixedFit | Segments[MixedFit]:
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
    by : str or list of str, optional
        Columns, or functions of time such as ``"week(ts)"``. The records that share their values
        are a segment, and each segment gets a model of its own.
    progress : bool, optional
        By default a bar shows on long fits, in a terminal or a notebook only.
    family : None
        Not for `lmer`: clicks, counts, amounts and ratings are fitted by `glmer`.

    Returns
    -------
    MixedFit
        Or with `by`, the `Segments` that holds one for each segment.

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

    Examples
    --------
    >>> data = dc.simulate(200, 50, 3000, coefficients=[0.5], seed=0)
    >>> model = dc.lmer("value ~ x1 + (1 | row) + (1 | col)", data)
    >>> model.variances.round(1).to_dict()
    {'row': 2.0, 'col': 0.6, 'residual': 1.0}
    """
    if family is not None:
        raise CrossedError(
            f"lmer fits a Gaussian response, and takes no family. For {family!r}, use "
            "glmer(formula, data, family=...)."
        )
    check_choice("reml", reml, (True, False))
    check_choice("solver", solver, SOLVERS)
    check_seed(seed)
    inputs = Inputs(Formula.parse(formula), weights)
    fit_one = partial(_lmer, bool(reml), solver, int(seed))
    return fit_formula(fit_one, data, inputs, missing, by, progress)


def _lmer(reml: bool, solver: str, seed: int, reading: Reading) -> MixedFit:
    with reading as found:
        records, equations = read(found)
        search = Search(
            equations=equations,
            parameters=_identified_parameters(records, equations),
            solver=records.solver(solver, seed),
            reml=reml,
            announce=found.runner.announce,
        )
        optimum = search.maximise(partial(_check_against_fixed, records))
        found.stages.ended("search", found.survey.n)
        model = MixedFit(*linear_estimates(records, search, optimum), records.survey.matrices)
        found.stages.ended("effects and errors", found.survey.n)
    return _warned(model)


@overload
def glmer(
    formula: str,
    data: object,
    family: str = ...,
    *,
    link: str | None = ...,
    weights: str | None = ...,
    approximation: str = ...,
    missing: str = ...,
    solver: str = ...,
    seed: int = ...,
    by: None = ...,
    progress: bool | None = ...,
) -> MixedFit: ...
@overload
def glmer(
    formula: str,
    data: object,
    family: str = ...,
    *,
    link: str | None = ...,
    weights: str | None = ...,
    approximation: str = ...,
    missing: str = ...,
    solver: str = ...,
    seed: int = ...,
    by: By,
    progress: bool | None = ...,
) -> Segments[MixedFit]: ...
def glmer(
    formula: str,
    data: object,
    family: str = "binomial",
    *,
    link: str | None = None,
    weights: str | None = None,
    approximation: str = "quadrature",
    missing: str = "drop",
    solver: str = "auto",
    seed: int = 0,
    by: By | None = None,
    progress: bool | None = None,
) -> MixedFit | Segments[MixedFit]:
    """Fit a mixed model of clicks, counts, amounts or ratings, at linear cost.

    Parameters
    ----------
    formula : str
        As for `lmer`: ``"clicked ~ arm + (1 | user) + (1 | item)"``. A binomial response is 0 and
        1, truth values, a factor of two levels whose second is the success,
        ``cbind(successes, failures)``, or a proportion. An ordinal one is numbers or a categorical.
    data : DataFrame, table, or path
        As for `lmer`.
    family : {"binomial", "poisson", "negative_binomial", "gamma", "ordinal"}
        The distribution of a response, given its levels' effects.
    link : {"logit", "probit", "cloglog", "log"}, optional
        By default "logit" for the binomial and ordinal families, and "log" for the others, which
        have no other. "cloglog" is for the binomial family alone.
    weights : str, optional
        A column that says how many times each record counts. For a proportion that is its number
        of trials.
    approximation : {"quadrature", "laplace"}
        Quadrature integrates numerically over the levels of every group. Laplace's approximation
        gives lme4's default answer, which is biased where levels have few records.
    missing, solver, seed, by, progress
        As for `lmer`.

    Returns
    -------
    MixedFit
        Or with `by`, the `Segments` that holds one for each segment.

    Raises
    ------
    CrossedError
        As for `lmer`; and if the response never varies, or is outside the family's range.

    Warns
    -----
    CrossedWarning
        As for `lmer`; and if a term separates the responses, so that it has no finite estimate.

    References
    ----------
    J. Pinheiro and E. Chao (2006). Efficient Laplacian and adaptive Gaussian quadrature algorithms
    for multilevel generalized linear mixed models. Journal of Computational and Graphical
    Statistics 15(1).

    Examples
    --------
    >>> options = {"variances": (1, 0.5), "mean": -1, "coefficients": [0.5], "seed": 0}
    >>> clicks = dc.simulate(200, 50, 4000, family="binomial", **options)
    >>> dc.glmer("value ~ x1 + (1 | row) + (1 | col)", clicks).coefficients.round(1).to_dict()
    {'Intercept': -1.1, 'x1': 0.5}
    """
    chosen = family_named(family, link)
    check_choice("approximation", approximation, APPROXIMATIONS)
    check_choice("solver", solver, SOLVERS)
    check_seed(seed)
    inputs = Inputs(Formula.parse(formula, chosen.response_kind), weights, chosen.observe)
    fit_one = partial(_glmer, chosen, approximation, solver, int(seed))
    return fit_formula(fit_one, data, inputs, missing, by, progress)


def _glmer(
    chosen: Family, approximation: str, solver: str, seed: int, reading: Reading
) -> MixedFit:
    with reading as found:
        records, equations = read(found)
        parameters = _identified_parameters(records, equations)
        del equations  # every round makes its own
        reweigher = Reweigher(records.coded, records.columns)
        _check_response(records, chosen, reweigher)
        _check_offset(records)
        chosen, eta = chosen.start(reweigher.summary)
        rounds = Rounds(
            reweigher=reweigher,
            solver=records.solver(solver, seed),
            approximation=Laplace if approximation == Laplace.name else Quadrature,
            family=chosen,
            parameters=parameters,
            centre=records.nearest_coefficients(eta),
            others=OtherLevels(records.coded.layout, records.structure.nested),
            announce=found.runner.announce,
        )
        try:
            search = GeneralisedSearch(rounds)
            optimum = search.maximise(partial(_check_against_fixed, records))
            found.stages.ended("search", found.survey.n)
            estimates = generalised_estimates(records, search, optimum)
        except np.linalg.LinAlgError as error:
            raise CrossedError(
                "The search broke down, as the model's means span too many orders of magnitude. "
                "Check that any offset is a logarithm, and look for extreme responses and "
                "covariates. If the data are right, try approximation='laplace'."
            ) from error
        model = MixedFit(*estimates, records.survey.matrices)
        found.stages.ended("effects and errors", found.survey.n)
    return _warned(model)


def _warned(model: MixedFit) -> MixedFit:
    names = list(model.design.n_levels)
    warn(*notes.warnings(model._inference), *model._levels.warnings(names))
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


def _check_response(records: ModelRecords, family: Family, reweigher: Reweigher) -> None:
    summary = reweigher.summary
    if not summary.least < summary.most:
        raise never_varies(str(records.survey.matrices.formula.response), f"{summary.mean:g}")
    if family.is_categorical(summary):
        raw, n = records.columns.raw, max(reweigher.n, summary.weight)
        identification.check_replicated(raw.names, raw.term_widths, reweigher.n_levels, n)


def _check_offset(records: ModelRecords) -> None:
    if (spread := records.offset_spread) > _WIDEST_OFFSET:
        raise CrossedError(
            f"The offset varies by {spread:,.0f}, which is far too much on the scale of the link. "
            "For an exposure, write offset(log(exposure))."
        )
