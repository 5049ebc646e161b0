"""What the text labels of a model's tables look like, for matching and for a warning."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.engine.graph import add_up
from dask_crossed.levels.index import part_of
from dask_crossed.levels.tables import Tables
from dask_crossed.sources.labels import LabelType, as_whole_numbers, is_bytes, is_text
from dask_crossed.sources.matching import Spelling, spelling_of

# Applies a function to every shard, and merges the results with another.
Reduce = Callable[[str, Callable[[Tables], Any], Callable[[Any, Any], Any]], Any]

_BYTES = pa.large_binary()
_MOST_PADDED = 10_000


def spellings(types: Sequence[LabelType], reduce: Reduce) -> list[list[Spelling]]:
    """For each factor and each of its columns."""
    columns = [kind.parts or (kind,) for kind in types]
    if not any(is_bytes(part.arrow) for part in chain(*columns)):
        return [[Spelling() for _ in parts] for parts in columns]
    found: list[list[Spelling]] = reduce("spelling", partial(_spell, types), _add)
    for k, (spelling, *combined) in enumerate(found):
        if spelling.all_numbers and spelling.respelt and not combined:
            plain = as_whole_numbers(pa.array(spelling.respelt, _BYTES))[0]
            taken = reduce("spelling", partial(_holds, k, plain), pc.or_)
            aliases = compress(spelling.respelt, pc.invert(taken).to_pylist())
            found[k] = [replace(spelling, aliases=tuple(aliases))]
    return found


def on_spaces(names: Sequence[str], types: Sequence[LabelType], reduce: Reduce) -> Iterator[str]:
    """One warning, if some labels differ only by the spaces around them."""
    for k, (name, kind) in enumerate(zip(names, types, strict=False)):
        padded = reduce("spaces", partial(_padded, k), _some) if is_text(kind.arrow) else []
        if not padded:
            continue
        trimmed = [label.strip() for label in padded]
        is_known = reduce("spaces", partial(_holds, k, pa.array(trimmed, _BYTES)), pc.or_)
        twins = {label: label for label in compress(trimmed, is_known.to_pylist())}
        for label, bare in zip(padded, trimmed, strict=True):
            if (twin := twins.setdefault(bare, label)) != label:
                yield (
                    f"Some labels of {name!r} differ only by the spaces around them, as "
                    f"{twin!r} and {label!r} do. They were fitted as different levels: trim them "
                    "if they are one."
                )
                return


def _add(*both: list[list[Spelling]]) -> Any:
    return add_up(both)


def _some(one: list[str], other: list[str]) -> list[str]:
    return (one + other)[:_MOST_PADDED]


def _spell(types: Sequence[LabelType], tables: Tables) -> list[list[Spelling]]:
    return [
        [spelling_of(part_of(table.labels, i)) for i in range(len(kind.parts))]
        or [spelling_of(table.labels)]
        for kind, table in zip(types, tables, strict=True)
    ]


def _holds(factor: int, labels: pa.Array, tables: Tables) -> pa.Array:
    known = tables[factor].labels
    return pc.is_in(labels, known if len(known) else labels[:0], skip_nulls=True)


def _padded(factor: int, tables: Tables) -> list[str]:
    text = tables[factor].labels.cast(pa.large_string())
    is_padded = pc.not_equal(text, pc.ascii_trim_whitespace(text))
    return list(text.filter(is_padded)[:_MOST_PADDED].to_pylist())
