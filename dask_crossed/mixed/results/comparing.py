"""Comparing fits to the same data."""

import math
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from scipy import special

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, first_names, warn
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.mixed.results.model import MixedFit
from dask_crossed.questions.submodels import Submodel

# Two searches for the same optimum give deviances that differ by less than this.
_ROUNDING = 1e-3
# Beyond this ratio of robust to model variance, a test at 5% rejects over 15% of true nulls.
_LARGEST_DESIGN_EFFECT = 1.85


def compare(*models: MixedFit) -> pd.DataFrame:
    """Compare mixed models by AIC, BIC and likelihood ratios, as R's ``anova`` does.

    Each model is tested against the one above it, which must be a special case of it. A test of a
    variance is conservative, since 0 is at the edge of what a variance can be. Unlike
    `MixedFit.test`, these tests trust the model. Fits of different links or families have no test,
    but for the Poisson family within the negative binomial.

    Parameters
    ----------
    *models : MixedFit
        Two or more fits to the same records.

    Returns
    -------
    pandas.DataFrame
        A row for each model, from the fewest parameters up, indexed by its position among the
        arguments: `formula, n_parameters, aic, bic, log_likelihood, deviance`; the test's
        `statistic, df, p_value`; and the `monte_carlo_error` of the statistic, which is also that
        of the differences in AIC and BIC. If the fits differ in family or link, `family` follows.

    Raises
    ------
    CrossedError
        If the data differ; if the fits are by REML and their fixed terms differ; or if their
        likelihoods are of different kinds, or by different approximations.

    Warns
    -----
    CrossedWarning
        If the formulas are not nested; if the robust errors of the added terms show that a p-value
        is too small; or if the larger model fits worse, which leaves no test.

    Examples
    --------
    >>> data = dc.simulate(200, 50, 3000, coefficients=[0.5], seed=0)
    >>> small = dc.lmer("value ~ (1 | row) + (1 | col)", data, reml=False)
    >>> large = dc.lmer("value ~ x1 + (1 | row) + (1 | col)", data, reml=False)
    >>> dc.compare(small, large).loc[1, ["statistic", "df"]].astype(float).round().to_dict()
    {'statistic': 696.0, 'df': 1.0}
    """
    if len(models) < 2 or not all(isinstance(model, MixedFit) for model in models):
        raise CrossedError(
            "compare takes two or more results of lmer or glmer, as in compare(small, large)."
        )
    fits = [model._inference for model in models]
    for pair in combinations(fits, 2):
        _check(*pair)
    order = sorted(range(len(fits)), key=lambda i: fits[i].n_parameters)
    fits = [fits[i] for i in order]
    table = pd.DataFrame(
        [
            [f.estimates.formula, f.n_parameters, f.aic, f.bic, f.log_likelihood, f.deviance]
            for f in fits
        ],
        order,
        ["formula", "n_parameters", "aic", "bic", "log_likelihood", "deviance"],
    )
    statistic, df = -table["deviance"].diff(), table["n_parameters"].diff()
    errors = [_error_of_difference(*(f.estimates.deviances for f in two)) for two in pairwise(fits)]
    tests = zip(pairwise(fits), pairwise(order), errors, strict=True)
    p_value = [math.nan, *(_p_value(*two, places, error) for two, places, error in tests)]
    table = table.assign(
        statistic=statistic, df=df, p_value=p_value, monte_carlo_error=[np.nan, *errors]
    )
    families = [f"{f.family.name} ({f.family.link})" if f.family else "gaussian" for f in fits]
    return table.assign(family=families) if len(set(families)) > 1 else table


def _p_value(smaller: Inference, larger: Inference, places: tuple[int, int], error: float) -> float:
    """NaN if there is no test. `error` is the statistic's Monte Carlo error."""
    if not _has_nested_family(smaller, larger):
        return math.nan
    statistic, df = smaller.deviance - larger.deviance, larger.n_parameters - smaller.n_parameters
    first, second = (f"model {place}" for place in places)
    submodel = Submodel(smaller, larger)
    if lacking := list(submodel.lacking()):
        warn(
            f"The models are not nested: {second} lacks {first_names(lacking, ', ')}, of {first}. "
            "Unless its own columns determine those in your data, a likelihood ratio tests "
            "nothing. Go by AIC or BIC."
        )
    if not df:
        return math.nan
    if statistic < -_ROUNDING:
        # Where quadrature is rough in both fits, its errors cancel.
        rough = abs(_quadrature_error(larger) - _quadrature_error(smaller))
        cause = "The quadrature's" if rough > error else "The Monte Carlo"
        error = math.hypot(error, rough)
        worse = f"With more parameters, {second} has a deviance {-statistic:.3g} above {first}'s."
        if statistic < -3 * error:
            warn(
                f"{worse} So there is no test. Either the models are not nested, a search stopped "
                "short, or the approximation to a likelihood is poor."
            )
            return math.nan
        warn(f"{worse} {cause} error of {error:.2g} explains that, so it is tested as 0.")
    statistic = max(statistic, 0)
    if not lacking and (effect := _design_effect(larger, submodel.constraints())) > 1:
        terms = [term for term in dict.fromkeys(larger.terms) if term not in smaller.terms]
        warn(
            f"The test of {second} trusts the model, but the robust errors of "
            f"{first_names(terms, ', ')} are {math.sqrt(effect):.1f} times the model's. So its "
            "p-value is too small: allowing for that gives about "
            f"{special.chdtrc(df, statistic / effect):.2g}. Use anova or test, which are robust, "
            "or add any slope that the formulas leave out."
        )
    return float(special.chdtrc(df, statistic))


def _quadrature_error(fit: Inference) -> float:
    family = fit.estimates.family
    return (family.deviance_error or 0.0) if family else 0.0


def _design_effect(larger: Inference, lines: Floats) -> float:
    """How many times too large the statistic is, by Rao and Scott; or 1 unless that is plain.

    In a small design the robust errors are rough, and err on the large side.
    """
    if not len(lines):
        return 1.0
    effect = float(larger.variances_of(lines, "robust").mean())
    freedom = larger.joint_freedom(lines, "robust")
    least = effect * freedom / special.chdtri(freedom, 0.05)
    return effect if least > _LARGEST_DESIGN_EFFECT else 1.0


def _check(one: Inference, other: Inference) -> None:
    a, b = one.estimates, other.estimates
    _check_likelihoods(one, other)
    shared = a.checksums.keys() & b.checksums.keys()
    responses = [fit.matrices.formula.response.node for fit in (one, other)]
    differences = {
        f"have {a.n:,} and {b.n:,} records": a.n != b.n,
        "have the responses {} and {}".format(*responses): responses[0] != responses[1],
        "have different weights": (a.weights is None) != (b.weights is None),
        "were made from different records": any(a.checksums[k] != b.checksums[k] for k in shared),
    }
    if found := [difference for difference, holds in differences.items() if holds]:
        raise CrossedError(
            f"Cannot compare fits to different data: they {found[0]}. Fit each to the same "
            "records, without those that lack a column of any of the formulas."
        )
    if a.reml != b.reml:
        raise CrossedError("Cannot compare a fit by REML with one by ML. Fit both with reml=False.")
    fixed = [sorted(sorted(name.split(":")) for name in fit.names) for fit in (one, other)]
    if a.reml and fixed[0] != fixed[1]:
        raise CrossedError(
            "Fits by REML cannot be compared when their fixed effects differ, as each has a "
            "likelihood of its own. Fit both with reml=False, or use test."
        )


def _check_likelihoods(one: Inference, other: Inference) -> None:
    """A density and a probability have other units, and each approximation has its own error."""
    kinds = [fit.family.measure if fit.family else "a density" for fit in (one, other)]
    families = [fit.estimates.family for fit in (one, other)]
    if kinds[0] != kinds[1]:
        first, second = (family.name if family else "gaussian" for family in families)
        raise CrossedError(
            f"Cannot compare a {first} fit with a {second} one: the first likelihood is "
            f"{kinds[0]}, and the second {kinds[1]}. Compare their held-out predictions instead."
        )
    if len({family.approximation for family in families if family}) > 1:
        raise CrossedError(
            "Cannot compare a fit by quadrature with one by Laplace's approximation, whose "
            "deviance has an error of its own. Fit both with the same approximation."
        )


def _has_nested_family(smaller: Inference, larger: Inference) -> bool:
    """Whether the first's family and link are a special case of the second's."""
    one, other = smaller.family, larger.family
    if not (one and other):
        return one is other
    return one.link == other.link and isinstance(other, type(one))


def _error_of_difference(one: Floats, other: Floats) -> float:
    """Fits with one seed share their first probes, whose errors largely cancel."""
    count = min(len(one), len(other))
    size = max(len(one), len(other))
    longer = one if len(one) == size else other
    if count == 1:
        return float(longer.std(ddof=1) / math.sqrt(size)) if size > 1 else 0.0
    paired = (one[:count] - other[:count]).var(ddof=1) / count
    # The longer one's mean also differs from that of its first probes.
    return math.sqrt(paired + longer.var(ddof=1) * (1 / count - 1 / size))
