"""Row filters, in the list form that pandas and Dask take or as an Arrow expression."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources.columns import find
from dask_crossed.sources.lakes.hive import Keys, comparable

Filters = Any  # [(column, op, value), ...], a list of such lists, or a pyarrow Expression
# A column, an operator and a value.
Condition = tuple[str, str, object]
FILTER_FAILURES = (pa.ArrowNotImplementedError, pa.ArrowTypeError, pa.ArrowInvalid)


def alternatives(filters: Filters) -> list[list[Condition]]:
    """Filters as an OR of ANDs, checked. An expression has none to show."""
    if filters is None or isinstance(filters, pc.Expression) or filters == []:
        return []
    try:
        nested = [filters] if isinstance(filters[0][0], str) else filters
        pq.filters_to_expression(nested)
        return [[(name, op, value) for name, op, value in terms] for terms in nested]
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise CrossedError(
            f"Cannot understand filters={filters!r}: {first_line(error)}. Write them as "
            "[('year', '>=', 2020), ...]."
        ) from None


def for_file(filters: Filters, keys: Keys, columns: Sequence[str]) -> pc.Expression | bool:
    """What is left to test in a file, given its folder names: an expression, all or none."""
    if isinstance(filters, pc.Expression):
        return filters
    left = []
    for terms in alternatives(filters):
        if all(_holds(term, keys[term[0]]) for term in terms if term[0] in keys):
            left.append([term for term in terms if term[0] not in keys])
    if not left:
        return not alternatives(filters)
    if not all(left):
        return True
    names = [*columns, *keys]
    spelt = [
        [(names[find(name, names, " to filter on")], op, value) for name, op, value in terms]
        for terms in left
    ]
    return pq.filters_to_expression(spelt)


def examples(filters: Filters) -> dict[str, object]:
    """For each filtered column, a value that it is compared with."""
    return {name: _example(value) for terms in alternatives(filters) for name, _, value in terms}


def misfit(error: Exception) -> CrossedError:
    """The error for a filter that does not suit its column."""
    return CrossedError(
        f"Cannot apply the filters: {first_line(error)}. Compare each column with values of its "
        "own type."
    )


def _example(value: object) -> object:
    return next(iter(value), None) if isinstance(value, list | tuple | set) else value


def _holds(term: Condition, key: pa.Scalar) -> bool:
    try:
        table = pa.table({term[0]: pa.repeat(comparable(key, _example(term[2])), 1)})
        return len(table.filter(pq.filters_to_expression([term]))) == 1
    except FILTER_FAILURES as error:
        raise misfit(error) from None
