"""The rule that integrates every group.

Let D be the deviance of expectation propagation over the cells, and D_k the same with the levels of
group k integrated exactly, each given Gaussians for the other groups. The deviance is

    D + Σ_k (D_k − D)

`absorbed` gives the absorbed group's D_k, and the sites. `messages` gives each other group's
D_k − D, and how it changes the records' moments, which is added to the sites' slopes. The working
model then has every level's true mean. But one weight for each record cannot give the levels of
several groups their true variances, so what is missing is added to the gradient in Γ.
"""

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints, Mask, frozen, writable
from dask_crossed.mixed.likelihood.absorbed import MAX_DIRECTIONS, AbsorbedIntegrals
from dask_crossed.mixed.likelihood.beliefs import Beliefs
from dask_crossed.mixed.likelihood.levels import LevelRecords, Sites
from dask_crossed.mixed.likelihood.messages import Changes, Messages, send_messages
from dask_crossed.mixed.likelihood.quadrature import COARSE, Moments
from dask_crossed.mixed.likelihood.surroundings import OtherGroup, Surroundings
from dask_crossed.mixed.likelihood.working import Renewal, Renewed
from dask_crossed.solvers.blocks import inverses, times
from dask_crossed.solvers.kernels.records import add_to_levels

# Where the other groups give a level's records some leverage, its sites shape its own tilted
# distribution. So it is first integrated on a coarser grid, once for each of these entries that the
# mean leverage is above. Two nested groups, which can be exact, go on for longer.
_COUPLED, _COUPLED_IF_NESTED = (0.03, 0.1), (0.003, 0.01, 0.03, 0.03)
# A record of more than this weight makes its level's posterior so narrow that nodes placed about a
# rough mode could miss it.
_HEAVY = 1e4


class Quadrature(Renewal):
    """It starts from Laplace's sites."""

    name, integrates = "quadrature", True
    largest_variance = 150.0

    def _renew(self, levels: LevelRecords, messages: Messages) -> Renewed:
        family = self.family
        eta = levels.mode(family, self.root, tolerance=0.15)
        sites = levels.tangent_sites(family, eta)
        if self.is_rough or not len(levels):
            scores = np.zeros((len(eta), len(family.parameters)))
            return Renewed(
                sites, eta, scores, extra=[], absorbed_gradient=0 * self.root, deviance=0
            )
        if sites.weights.max() > _HEAVY:
            heavy, records = levels.subset(levels.largest(sites.weights) > _HEAVY)
            eta[records] = heavy.mode(family, self.root, tolerance=1e-3, eta=eta[records])
            sites = levels.tangent_sites(family, eta)

        integrals = self._consistent(levels, sites)
        around = integrals.around
        refinement = self._refinement
        tilted = integrals.tilted(refinement, with_alone=not self.is_nested and bool(around.groups))
        moments, sites = tilted.moments, tilted.moments.sites
        deviance = integrals.deviance(tilted, sites) if self.is_final else 0.0
        gradient = self._excess_gradient(levels.grams(sites.weights), integrals.own_excess(tilted))

        changes: dict[int, Changes] = {}
        for beliefs, out in zip(self.beliefs, messages.shapes, strict=True):
            own = COARSE if beliefs.probabilities is None else refinement  # narrow ones add little
            if change := send_messages(around, family, beliefs, own, out):
                changes[beliefs.group] = change
                gradient += (change.own_columns.T * change.curvature) @ change.own_columns
        if around.groups:
            self._send_precisions(integrals, integrals.outer_excess(tilted), changes, messages)
        if changes:
            sites = self._corrected(levels, moments, list(changes.values()))
        return Renewed(sites, moments.eta, moments.scores.T, [], gradient, deviance)

    @property
    def _refinement(self) -> float:
        """With one group, or two nested, the nodes make the only error, so more are worth while."""
        if len(self.layout):
            return 1.2 if self.is_nested else 0.8
        return 2.5 if len(self.root) == 1 else 1.5

    @property
    def _wide(self) -> dict[int, Beliefs]:
        return {some.group: some for some in self.beliefs if some.probabilities is not None}

    def _integrals(
        self, levels: LevelRecords, sites: Sites, groups: list[OtherGroup] | None = None
    ) -> AbsorbedIntegrals:
        groups = groups or OtherGroup.all_of(levels, self.layout, self.about.variances)
        are_wide = {k: some.counts.take(groups[k].levels) > 0 for k, some in self._wide.items()}
        around = Surroundings(levels, groups, sites, self.roots)
        return AbsorbedIntegrals(around, self.family, are_wide)

    def _consistent(self, levels: LevelRecords, sites: Sites) -> AbsorbedIntegrals:
        """The integrals about sites near those that they will give. `sites` are overwritten."""

        def of(chosen: Mask) -> tuple[AbsorbedIntegrals, Ints]:
            some, records = levels.subset(chosen)
            return self._integrals(some, Sites(*(part[records] for part in sites))), records

        groups = OtherGroup.all_of(levels, self.layout, self.about.variances)
        limits = _COUPLED_IF_NESTED if self.is_nested else _COUPLED
        coupling = np.zeros(len(levels))
        if len(self.root) > MAX_DIRECTIONS:  # as ε then has some of the level's own effects
            coupling[:] = np.inf
        elif groups:
            # The leverage before a level makes up for any of it spares most levels the work.
            whole = np.sum([g.spreads * g.cells.totals(sites.weights) for g in groups], axis=0)
            if (is_near := levels.means(whole) > limits[0] / 2).any():
                coupling[is_near] = of(is_near)[0].coupling
        for limit in limits:
            if (coupling > limit).any():
                integrals, records = of(coupling > limit)
                sites.weights[records], sites.linear[records] = integrals.tilted(
                    COARSE
                ).moments.sites
        return self._integrals(levels, sites, groups)

    def _excess_gradient(self, grams: Floats, excess: Floats) -> Floats:
        """How the gradient's term Σ (I + NΓ)⁻¹N changes if each level's N has this excess."""
        covariance, identity = self.root @ self.root.T, np.eye(len(self.root))
        true, working = (
            times(inverses(identity + times(covariance, n).mT), n) for n in (grams + excess, grams)
        )
        return np.asarray((true - working).sum(axis=0))

    def _send_precisions(
        self,
        integrals: AbsorbedIntegrals,
        of_absorbed: Floats,
        changes: dict[int, Changes],
        messages: Messages,
    ) -> None:
        """Each level gets the curvature that the integrals of its records' other levels add."""
        around, out = integrals.around, messages.precisions
        apart = np.maximum(around.by_record(around.levels.sizes) - integrals.cells.sizes, 1)
        for k, group in enumerate(around.groups):
            # A level moves all its records here at once, which only the rest can tell from ξ.
            codes = around.levels.codes[:, k]
            _add_squares(codes, group.z, of_absorbed * group.outside / apart, out)
            for j, (records, _, curvature, own_columns) in changes.items():
                z, columns = around.z[records], group.z[records]
                if j == k:  # only the directions that are not integrated are left
                    axes, duals = (
                        x[group.levels[records]] for x in (self._wide[k].axes, self._wide[k].duals)
                    )
                    columns = columns - (columns * axes).sum(axis=1, keepdims=True) * duals
                else:  # the absorbed level makes up for a common one as it does for its own effect
                    kept = (own_columns * z).sum(axis=1) / ((z * z).sum(axis=1) + 1e-300)
                    columns = columns * np.where(group.outside[records], 1, kept)[:, None]
                _add_squares(codes[records], columns, curvature, out)

    def _corrected(self, levels: LevelRecords, moments: Moments, changes: list[Changes]) -> Sites:
        """Add the changes to the moments, and give the sites. Their weights stay as they are."""
        for change in changes:
            moments.eta[change.records] += change.moments.eta
            moments.slope[change.records] += change.moments.slope
            moments.scores[:, change.records] += change.moments.scores
        sites = moments.sites
        if len(self.family.parameters):
            # One cell's change moves its absorbed level, and so the scores of the other cells.
            moved, before = (
                self.family.scores(levels.y, eta[None], np.ones((1, len(eta))))
                for eta in (levels.posterior(sites, self.root).eta, moments.eta)
            )
            moments.scores[:] += (moved - before).T
        return sites


def _add_squares(codes: Codes, columns: Floats, weights: Floats, out: Floats) -> None:
    """Add Σ weight z zᵀ to each level's rows of a banded array."""
    codes = frozen(np.ascontiguousarray(codes))
    add_to_levels(codes, writable(columns), writable(columns * weights[:, None]), out)
