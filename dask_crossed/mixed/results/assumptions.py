"""What to say where the effects go with each other or with a covariate, and what to call."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from dask_crossed.formula.terms import Formula
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.report.sorting import call, on_sorting

# A note on a coefficient needs so many standard errors: of Mundlak's statistic, and of the shift.
# With the most pairs that are screened, the first is passed by chance in under 1% of fits.
_SURE, _LARGE = 4.0, 2.0


def on_assumptions(inference: Inference) -> Iterator[str]:
    """The most confounded coefficient, and any sorting."""
    estimates, names = inference.estimates, inference.group_names
    formula = inference.matrices.formula
    robust, by_model = map(inference.coefficient_errors, ("robust", "model"))
    clear = [
        found
        for found in estimates.confounding or ()
        if abs(found.statistic) * by_model[found.coefficient] > _SURE * robust[found.coefficient]
        and abs(found.shift) > _LARGE * robust[found.coefficient]
    ]
    if clear:
        found = max(clear, key=lambda x: abs(x.shift) / robust[x.coefficient])
        fixed = call("feols", _with_bar(formula, range(len(names))), weights=estimates.weights)
        yield (
            f"{inference.names[found.coefficient]} goes with the effects of {names[found.group]}, "
            "which this model assumes that it does not. So its coefficient may be off by far more "
            f"than its error. {fixed} allows for that."
        )
    if groups := estimates.sorting_groups:
        first, second = (names[k] for k in groups[:2])
        for note in on_sorting(estimates.sorting, first, second, _with_bar(formula, groups)):
            yield f"{note} It takes no weights." if estimates.weights else note


def figures(inference: Inference) -> dict[str, Any]:
    """For `to_dict`."""
    estimates, names = inference.estimates, inference.group_names
    groups = {"groups": [names[k] for k in (estimates.sorting_groups or [])[:2]]}
    return {
        "sorting": asdict(estimates.sorting) | groups if estimates.sorting else None,
        "confounding": [
            asdict(x) | {"coefficient": inference.names[x.coefficient], "group": names[x.group]}
            for x in estimates.confounding or ()
        ],
    }


def _with_bar(formula: Formula, groups: Iterable[int]) -> str:
    """The formula in fixest's grammar, with these groups."""
    variables = formula.fixed.variables
    terms = [":".join(str(variables[i]) for i in some) for some in formula.fixed.products if some]
    terms += [f"offset({node})" for node in formula.offsets]
    labels = (formula.groups[k].labels for k in groups)
    names = [
        "^".join(f"factor({x.node})" if x.is_factor else str(x.node) for x in some)
        for some in labels
    ]
    return f"{formula.response} ~ {' + '.join(terms) or 1} | {' + '.join(names)}"
