"""A shard of new records beside the present entries of their levels.

The table says that a level's true effects are its `effects` plus an error

    δ = Λu − Lξ − Pδ_parent

Here u is standard normal and the level's own, with ΛΛᵀ = `alone`; ξ is the coefficients' error; and
L and P are the `fixed_loadings` and `parent_loadings`. So the new records' residuals follow a mixed
model in u with Γ = I, whose columns are Z times Λ. Solving it for the residuals gives the change in
the effects. Solving it for ξ's columns, X root − ZL, gives the change in L, and likewise for P. So
what levels share stays in ξ and in the parents, where it is counted once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints, Mask
from dask_crossed.levels.index import Keys
from dask_crossed.levels.tables import LevelTable
from dask_crossed.mixed.uncertainty.level_table import LevelEffects, halves, through, whole_words
from dask_crossed.mixed.updating.held import Held
from dask_crossed.mixed.updating.sites import RecordSites
from dask_crossed.records.cells import Cells
from dask_crossed.records.coding import CodedShard, level_slices
from dask_crossed.records.columns import RawColumns
from dask_crossed.records.cross_products import BandedProducts, weighted_shard
from dask_crossed.records.factored import DenseRows
from dask_crossed.solvers.blocks import EffectsLayout, Woodbury, dots, outer_products, times
from dask_crossed.solvers.shard import Padded, Shard
from dask_crossed.symmetric import roots_of, spectral

# The least share of η's prior variance that a record is taken to leave, lest rounding make it 0.
_LEAST_SHARE = 1e-14
# A piece's fixed columns have about so many numbers: 8 MB, of which several copies are made.
_PIECE_NUMBERS = 1 << 20


class Others(NamedTuple):
    """The levels of the new records in each group but the absorbed one.

    Attributes
    ----------
    entries, roots, words
        Their rows of the table, their Λ, and their labels' words.
    """

    layout: EffectsLayout
    entries: list[Floats]
    roots: list[Floats]
    words: list[Ints]


class OtherEffects(NamedTuple):
    """Those levels' u for each column of the equations, and its covariance Ω, group by group."""

    effects: Floats
    variances: list[Floats]


def learnt(
    before: LevelEffects, roots: Floats, effects: Floats, variances: Floats, counts: Ints
) -> LevelEffects:
    """After records that give u these effects, for each column of Y, and these variances."""
    changes = times(roots, effects)
    half = times(roots, roots_of(variances))
    return before._replace(
        effects=before.effects + changes[:, :, -1:],
        variances=before.variances.copy(),
        alone=outer_products(half, half),
        fixed_loadings=before.fixed_loadings + changes[:, :, : before.fixed_loadings.shape[2]],
        counts=before.counts + counts[:, None, None],
    )


@dataclass(frozen=True)
class NewShard:
    """Whole absorbed levels with their new records.

    Attributes
    ----------
    entries, roots
        The absorbed levels' rows of the table, and their Λ.
    levels, z
        For each group, each record's level, and its whitened columns.
    scaled
        The columns of each group's u.
    is_home
        For each parent, which records are in the level that their absorbed level is nested in.
    eta
        As the model has it so far. A linear model's has no offset, as its y has none.
    sites, shard
        The working model, and the solver's form of it.
    """

    coded: CodedShard
    entries: Floats
    roots: Floats
    levels: list[Codes]
    z: list[Floats]
    scaled: list[Floats]
    is_home: dict[int, Mask]
    eta: Floats
    sites: RecordSites | None = None
    shard: Shard | None = None

    def __sizeof__(self) -> int:
        arrays = [self.entries, *self.z, *self.scaled, self.eta, *(self.sites or ())]
        n_bytes = sum(x.nbytes for x in arrays) + sum(x.nbytes for x in self.levels)
        return self.coded.__sizeof__() + self.shard.__sizeof__() + n_bytes


@dataclass(frozen=True)
class Learner:
    """Does a shard's part in each pass."""

    held: Held
    raw: RawColumns
    others: Others

    def prepared(self, coded: CodedShard, known: Sequence[LevelTable]) -> NewShard:
        """`known` has the entries of those of its absorbed levels that the model has."""
        held, layout = self.held, self.others.layout
        entries, is_known = held.groups[0].entries(Keys(coded.labels), LevelTable.concat(known))
        own = held.groups[0].layout.unpacked(entries)
        levels = [np.repeat(np.arange(len(entries), dtype=np.int32), np.diff(coded.starts))]
        levels += [layout.levels(c, k) for k, c in enumerate(coded.codes.T)]
        z = [
            np.hstack([term(coded.values) for term in terms]) @ group.whitener
            for terms, group in zip(self.raw.terms, held.groups, strict=True)
        ]
        eta = np.zeros(len(coded.values)) if self.raw.is_linear else self.raw.offsets(coded.values)
        eta = eta.copy()
        for _, records in self._pieces(coded):
            eta[records] += self._fixed(coded.values[records]) @ held.coefficients
        for k, found in enumerate([own, *self._other_levels]):
            eta += through(z[k], found.effects[levels[k]])[:, 0]

        loads, is_home = list(z), {}
        for j, (k, place) in enumerate(held.parent_places.items()):
            is_home[k] = np.ones(len(eta), bool)
            if held.knows_parents and len(eta):
                words = self.others.words[k - 1][levels[k]]
                # A new level may have come with several. The order of its records must not matter.
                least = np.minimum.reduceat(words, coded.starts[:-1])
                own.parents[~is_known, j] = halves(least[~is_known])
                is_home[k] = words == whole_words(own.parents[:, j])[levels[0]]
            taken = through(z[0], own.parent_loadings[:, :, place][levels[0]])
            loads[k] = z[k] - is_home[k][:, None] * taken
        roots = [roots_of(own.alone), *self.others.roots]
        scaled = [through(x, root[at]) for x, root, at in zip(loads, roots, levels, strict=True)]
        return NewShard(coded, entries, roots[0], levels, z, scaled, is_home, eta)

    def weighted(
        self, new: NewShard, sites: RecordSites, with_fixed: bool
    ) -> tuple[NewShard, BandedProducts]:
        """With the equations of these sites: for the residuals, and before them ξ's columns and X.

        X itself is there to test whether the records stray from the coefficients.
        """
        columns = _ReadyColumns(2 * len(self.held.kept) * with_fixed + 1, self.held.widths)
        loadings = [found.fixed_loadings for found in (self._own(new), *self._other_levels)]

        def pieces() -> Iterator[CodedShard]:
            for piece, at in self._pieces(new.coded):
                weights, parts = sites.weights[at], []
                if with_fixed:
                    x = self._fixed(piece.values) @ self.held.root
                    parts = [x.copy(), x]
                    for z, levels, of_levels in zip(new.z, new.levels, loadings, strict=True):
                        parts[0] -= through(z[at], of_levels[levels[at]])
                response = sites.at[at] - new.eta[at] + sites.slopes[at] / weights
                values = np.hstack([*parts, response[:, None], *(x[at] for x in new.scaled)])
                yield replace(piece, values=values * np.sqrt(weights)[:, None])

        shard, products = weighted_shard(self.others.layout, columns, new.coded, pieces())
        return replace(new, sites=sites, shard=shard), products

    def means(self, new: NewShard, posterior: OtherEffects) -> Floats:
        """Each record's η under the working model."""
        effects = [self._own_effects(new, posterior), *self.others.layout.split(posterior.effects)]
        groups = zip(new.scaled, effects, new.levels, strict=True)
        return new.eta + sum(through(z, u[:, :, -1:][at])[:, 0] for z, u, at in groups)

    def variances(self, new: NewShard, posterior: OtherEffects) -> Floats:
        """Each record's Var(η): v / (1 + wv), where v adds each group's part without the record."""
        assert new.sites
        weights, own = new.sites.weights, _alone(new)[new.levels[0]]
        pulls = through(new.scaled[0], own)
        leverages = dots(pulls, new.scaled[0])
        left = np.maximum(1 - weights * leverages, _LEAST_SHARE)
        without = leverages / left
        for k, variances in enumerate(posterior.variances, 1):
            cells, sums = self._cells(new, k, weights)
            net = (new.scaled[k] - through(pulls, sums[cells.of_records])) / left[:, None]
            part = dots(through(net, variances[new.levels[k]]), net)
            without += part / np.maximum(1 - weights * left * part, _LEAST_SHARE)
        return np.asarray(without / (1 + weights * without))

    def closed(self, new: NewShard, posterior: OtherEffects) -> LevelTable:
        """The absorbed levels' entries, but for their `variances` and their parents' moves."""
        assert new.sites
        own, weights, alone = self._own(new), new.sites.weights, _alone(new)
        # The errors of crossed levels reach this one, and no later update can take them back.
        reach = np.zeros(alone.shape)
        for k, variances in enumerate(posterior.variances, 1):
            away = weights * ~new.is_home[k] if k in new.is_home else weights
            cells, sums = self._cells(new, k, away)
            terms = sums @ variances[cells.codes] @ sums.swapaxes(1, 2)
            reach += _run_sums(terms, cells.starts)
        whole = _at_most_identity(alone + times(alone, reach) @ alone)
        effects = self._own_effects(new, posterior)
        after = learnt(own, new.roots, effects, whole, np.diff(new.coded.starts))
        if new.is_home:
            columns = np.hstack([new.z[k] * at[:, None] for k, at in new.is_home.items()])
            columns -= through(new.z[0], own.parent_loadings[new.levels[0]])
            sums = _run_sums(_outer(new.scaled[0] * weights[:, None], columns), new.coded.starts)
            after = after._replace(parent_loadings=own.parent_loadings + new.roots @ alone @ sums)
        return LevelTable(new.coded.labels, after.packed())

    @cached_property
    def _other_levels(self) -> list[LevelEffects]:
        groups = zip(self.held.groups[1:], self.others.entries, strict=True)
        return [group.layout.unpacked(entries) for group, entries in groups]

    def _own(self, new: NewShard) -> LevelEffects:
        return self.held.groups[0].layout.unpacked(new.entries)

    def _fixed(self, values: Floats) -> Floats:
        return self.held.matrices.fixed(values)[:, self.held.kept]

    def _pieces(self, coded: CodedShard) -> Iterator[tuple[CodedShard, slice]]:
        """Few enough records to have all their fixed columns at once, and where they are."""
        for levels in level_slices(coded.starts, _PIECE_NUMBERS // (len(self.held.kept) + 1)):
            starts = coded.starts[levels.start : levels.stop + 1]
            at = slice(starts[0], starts[-1])
            own = coded.labels[levels], starts - starts[0], coded.codes[at], coded.values[at]
            yield CodedShard(*own), at

    def _own_effects(self, new: NewShard, posterior: OtherEffects) -> Floats:
        assert new.shard is not None
        every = np.eye(posterior.effects.shape[1])
        return times(_alone(new), new.shard.net_sums(every, Padded(posterior.effects)))

    def _cells(self, new: NewShard, k: int, weights: Floats) -> tuple[Cells, Floats]:
        """Those of the absorbed group and group k, and each one's Σ w z_0 z_kᵀ."""
        cells = Cells.of(new.coded, k - 1, self.others.layout)
        terms = _outer(new.scaled[0] * weights[:, None], new.scaled[k])
        sums = np.zeros((len(cells.codes), *terms.shape[1:]))
        for a, b in np.ndindex(terms.shape[1:]):
            sums[:, a, b] = cells.sums(terms[:, a, b])
        return cells, sums


@dataclass(frozen=True)
class _ReadyColumns:
    """The `ModelColumns` of values that are [Y Z] already."""

    width: int
    widths: Sequence[int]
    has_z: bool = True

    @cached_property
    def y(self) -> DenseRows:
        return DenseRows(lambda values: values[:, : self.width], np.eye(self.width))

    def z(self, values: Floats) -> Floats:
        return values[:, self.width :]


def _alone(new: NewShard) -> Floats:
    """The covariance of each absorbed level's u, were the other levels' known."""
    assert new.shard is not None
    return Woodbury(new.shard.grams, np.eye(new.roots.shape[1])).variances


def _at_most_identity(covariances: Floats) -> Floats:
    """Records cannot leave u less certain than it was, though a sum over several groups may."""
    if covariances.shape[1] == 1:
        return np.minimum(covariances, 1)
    return spectral(covariances, lambda values: np.minimum(values, 1))


def _run_sums(terms: Floats, starts: Ints) -> Floats:
    return np.add.reduceat(terms, starts[:-1]) if len(terms) else terms


def _outer(left: Floats, right: Floats) -> Floats:
    return left[:, :, None] * right[:, None, :]
