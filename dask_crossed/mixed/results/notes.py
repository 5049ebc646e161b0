"""What a reader must know about a mixed fit, a plain sentence each."""

import math
from collections.abc import Iterator

from dask_crossed.arrays import slices
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.mixed.likelihood.newton import MONTE_CARLO_LIMIT
from dask_crossed.mixed.results.assumptions import on_assumptions
from dask_crossed.mixed.results.estimates import GroupEstimates
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.questions.coefficients import on_aliased
from dask_crossed.questions.separated import on_infinite_coefficients
from dask_crossed.report.content import on_few_levels, on_incomplete

# Robust errors this many times the model's deserve a sentence.
_MUCH = 1.5
_OVERDISPERSED = 1.25
# Where the data leave a level's η more than this variance, Laplace's bias can pass a few percent.
_TOO_WIDE_FOR_LAPLACE = 0.3
_TOO_NARROW = "so the model's interval for it is likely too narrow"


def warnings(inference: Inference) -> Iterator[str]:
    """The notes that cannot wait for someone to read the summary."""
    estimates, convergence = inference.estimates, inference.estimates.convergence
    if not convergence.converged:
        yield (
            f"The fit did not converge: {convergence.reason}. Its figures are those of the last "
            "step. Check the data, or try simpler random terms."
        )
    yield from on_infinite_coefficients(inference)
    if convergence.monte_carlo_error > MONTE_CARLO_LIMIT:
        yield (
            f"The Monte Carlo error is still {convergence.monte_carlo_error:.2f} standard errors "
            f"with {convergence.probes} probes. Use solver='direct' if the memory allows."
        )
    yield from on_incomplete(estimates.n_dropped, estimates.weights, estimates.incomplete)
    yield from on_aliased(inference, "the earlier columns")


def notes(inference: Inference) -> list[str]:
    """Every note, the gravest first."""
    groups = inference.estimates.groups
    return [
        *warnings(inference),
        *on_assumptions(inference),
        *(note for group in groups for note in _on_singular_terms(group)),
        *_on_family(inference),
        *_on_errors(inference),
        *on_few_levels({group.name: group.n_levels for group in groups}),
    ]


def _on_family(inference: Inference) -> Iterator[str]:
    estimates, saved = inference.estimates, inference.estimates.family
    if estimates.is_binary:
        yield (
            "The response is 0 or 1, and a linear model can predict rates outside that range. "
            "glmer fits it as a probability."
        )
    if not (saved and inference.family):
        return
    if inference.family.shape == math.inf:
        yield (
            "The shape is infinite: the counts vary no more than Poisson counts would, and "
            "family='poisson' gives the same estimates."
        )
    has_fixed_variance = not (len(saved.parameters) or saved.is_categorical)
    limit = max(_OVERDISPERSED, 1 + 2 * saved.dispersion_error)
    if has_fixed_variance and saved.dispersion > limit:
        other = "Try family='negative_binomial', or" if saved.name == "poisson" else "Try"
        yield (
            f"The responses are overdispersed: they vary {saved.dispersion:.1f} times as much as "
            "this family allows. The robust errors allow for that, but the variances may be too "
            f"large. {other} a group with a level for each record."
        )
    errors = zip(saved.variance_errors or (), estimates.groups, strict=False)
    if rough := [(error, group.name) for error, group in errors if error >= 1]:
        yield (
            f"The levels of {max(rough)[1]} hold little information, and quadrature is not exact "
            f"for this model. That could move an estimate by up to {max(rough)[0]:.0f} standard "
            f"error{'s' * (max(rough)[0] >= 1.5)}, and the deviance by {saved.deviance_error:.0f}."
        )
    if saved.approximation == "laplace":
        variance, name = max(
            zip(saved.level_variances, (g.name for g in estimates.groups), strict=True)
        )
        if variance * inference.family.sharpness**2 > _TOO_WIDE_FOR_LAPLACE:
            yield (
                f"The levels of {name} hold too little information for Laplace's approximation, so "
                "the variances are likely biased. Use approximation='quadrature', the default."
            )


def _on_singular_terms(group: GroupEstimates) -> Iterator[str]:
    for term, rank in zip(slices(group.term_widths), group.ranks, strict=True):
        effects = group.effects[term]
        width = len(effects)
        slopes = [name for name in effects if name != INTERCEPT]
        left = " + ".join(["1" if INTERCEPT in effects else "0", *slopes])
        if not rank:
            yield (
                f"The fit is singular: the variance of ({left} | {group.name}) is exactly 0. Those "
                "levels differ no more than chance would make them, and leaving the term out "
                "gives the same estimates."
            )
        elif rank < width:
            is_factor = any("[" in name for name in slopes)
            simpler = f"(1 | {group.name}) + (1 | {group.name}:{slopes[0].partition('[')[0]})"
            yield (
                f"The fit is singular: the {width} effects of ({left} | {group.name}) vary in only "
                f"{rank} direction{'s' * (rank > 1)}, so some follow from the others. Try "
                f"{simpler if is_factor else f'({left} || {group.name})'}, or (1 | {group.name})."
            )


def _on_errors(inference: Inference) -> Iterator[str]:
    """The coefficient whose two errors differ most, or else the variance."""
    fixed = inference.coefficient_errors("robust") / inference.coefficient_errors("model")
    random = inference.variance_errors("robust") / inference.variance_errors("model")
    if fixed.max(initial=1) > _MUCH:
        j = int(fixed.argmax())
        yield (
            f"The robust error of {inference.names[j]} is {fixed[j]:.1f} times the model's, "
            f"{_missing_slope(inference, j) or _TOO_NARROW}."
        )
    elif random.max() > _MUCH:
        i = int(random.argmax())
        yield (
            f"The robust error of the {inference.variances[i].name} variance is {random[i]:.1f} "
            f"times the model's, {_TOO_NARROW}."
        )


def _missing_slope(inference: Inference, j: int) -> str | None:
    """If the largest part of coefficient j's variance is a group's, which has no slope for it."""
    coefficients, term = inference.coefficients, inference.terms[j]
    parts = coefficients.parts @ coefficients.root[j] @ coefficients.root[j]
    k = int(parts[:-1].argmax())
    group = inference.estimates.groups[k]
    if parts[k] < parts[-1] or term == INTERCEPT or inference.names[j] in group.effects:
        return None
    return (
        f"which suggests that its effect varies by {group.name}, as ({term} | {group.name}) would "
        "allow, or the noise is uneven"
    )
