"""Which factors of a term get contrasts, and which get a column for every level.

A term with a column for every level of its factors spans its *margins*: the products of its numbers
with the contrasts of any subset of those factors. Distinct margins are independent, so two codings
span the same columns if they have the same margins.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple

import formulaic
import pandas as pd

from dask_crossed.formula.expansion import Product


class Block(NamedTuple):
    """Some of a term's columns: their variables, and whether each loses its first level."""

    term: Product
    variables: list[tuple[int, bool]]


def block_margins(variables: Iterable[tuple[int, bool]]) -> list[frozenset[int]]:
    """One block's, given its variables and whether each has a column for every level."""
    choices = ([(i,), ()] if is_complete else [(i,)] for i, is_complete in variables)
    return [frozenset(chain(*choice)) for choice in product(*choices)]


def margins(blocks: Iterable[Block], is_factor: Sequence[bool]) -> set[frozenset[int]]:
    """The margins that these columns span, each as its variables."""
    found: set[frozenset[int]] = set()
    for _, variables in blocks:
        found.update(block_margins((i, is_factor[i] and not less) for i, less in variables))
    return found


def complete_blocks(products: Sequence[Product]) -> list[Block]:
    """A column for every level in every term, however many of them are redundant."""
    return [Block(term, [(i, False) for i in term]) for term in products]


def r_blocks(products: Sequence[Product], is_factor: Sequence[bool]) -> list[Block]:
    """R's rule: a factor gets contrasts if an earlier term contains the rest of its term.

    That may give redundant columns, as for ``f:h``. It may also leave out a margin: ``x:z + x:f``
    has no slope for the first level of f.
    """
    blocks: list[Block] = []
    earlier: list[set[int]] = [set()]
    lacks_constant = () not in products
    for term in products:
        factors = [i for i in term if is_factor[i]]
        reduced = {i for i in factors if any(map((set(term) - {i}).issubset, earlier))}
        if lacks_constant and factors:  # the first factor stands in for the intercept
            reduced.discard(min(factors))
            lacks_constant = False
        blocks.append(Block(term, [(i, i in reduced) for i in term]))
        earlier.append(set(term))
    return blocks


@lru_cache(64)
def full_rank_blocks(products: tuple[Product, ...], is_factor: tuple[bool, ...]) -> list[Block]:
    """Formulaic's rule, which gives every margin exactly once."""
    if not any(is_factor):
        return complete_blocks(products)
    columns = (pd.Categorical([0, 1]) if kind else [0.0, 1.0] for kind in is_factor)
    example = pd.DataFrame({f"v{i}": column for i, column in enumerate(columns)}, index=range(2))
    terms = [":".join(f"v{i}" for i in some) or "1" for some in products]
    made = formulaic.Formula(" + ".join(["0", *terms])).get_model_matrix(example, context={})
    return [
        Block(
            tuple(int(f.expr[1:]) for f in entry.term.factors if f.expr != "1"),
            [(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors],
        )
        for entry in made.model_spec.structure
        for scoped in entry.scoped_terms
    ]
