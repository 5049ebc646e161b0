"""Renewing the working model: the linear model that stands in for a generalised one.

A record with the site (w, h) has the weight w and the working response h / w. An approximation is
a rule that gives the sites. Both rules find each absorbed level's effects afresh, given a
`Linearisation` of everything else. So no record carries anything from one round to the next, and a
shard that is lost is made again from its coded records alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, frozen, slices
from dask_crossed.mixed.likelihood.deviance import Profile, Score, score
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.levels import LevelRecords, Posterior, Sites
from dask_crossed.mixed.likelihood.quadrature import MAX_DIRECTIONS, Tilted, integrate
from dask_crossed.mixed.preparing.working_columns import WorkingColumns
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.columns import WhiteColumns
from dask_crossed.records.cross_products import RowMaker
from dask_crossed.solvers.blocks import Woodbury, times
from dask_crossed.solvers.kernels.records import take_from_records
from dask_crossed.solvers.leverages import Leverages

# Steps in η for the central differences that give third derivatives.
_STEP = 1e-3
# Where the other groups give a level's records more than each of these mean leverages, its sites
# shape its own tilted distribution, and it is integrated once more.
_COUPLED = (0.03, 0.2)
# A record of more than this weight makes its level's posterior so narrow that nodes placed about a
# rough mode could miss it.
_HEAVY = 1e4


class Linearisation(NamedTuple):
    """What the sites depend on, besides the parameters. All is whitened.

    Attributes
    ----------
    coefficients
        β.
    effects
        (q, responses): the other groups' effects for each of the working model's responses.
    variances
        Each of those levels' variance if all the others' effects were known, scaled and banded.
    """

    coefficients: Floats
    effects: Floats
    variances: Floats


class Totals(NamedTuple):
    """What some records add to the deviance and its derivatives, beyond the working model's.

    Attributes
    ----------
    absorbed_gradient
        In Γ_a.
    gradient, information
        In the family's parameters.
    deviance
        All but the other groups' prior and log |V|. Only the final round computes it.
    pearson
        The sums of the squared Pearson residuals; of their squares; and of those over the weights.
    """

    absorbed_gradient: Floats
    gradient: Floats
    information: Floats
    deviance: float
    pearson: Floats


class _Renewed(NamedTuple):
    """What a rule gives for some levels.

    Attributes
    ----------
    eta, scores
        For each record, its η and its scores for the family's parameters at a weight of 1.
    extra
        Further working responses, times the weights.
    deviance
        −2 log p(y), where the other groups' effects are known, but for the family's constant.
    """

    sites: Sites
    eta: Floats
    scores: Floats
    extra: list[Floats]
    absorbed_gradient: Floats
    deviance: float


@dataclass(frozen=True)
class Renewal(ABC):
    """Turns coded records into those of the working model. A subclass has the rule.

    Attributes
    ----------
    root
        That of Γ_a.
    leverages
        Gives what the other groups add to each record's variance of η; None if there are none.
    is_rough, is_final
        Whether the fixed point is too far for more than tangent sites to pay; and whether it has
        been found, so that the deviance is wanted.
    """

    name: ClassVar[str]
    n_responses: ClassVar[int] = 1
    # Whether the rough leverages of a `Linearisation` will not do.
    needs_true_leverages: ClassVar[bool] = False
    # A variance of η beyond this is taken to have no bound.
    largest_variance: ClassVar[float]

    columns: WhiteColumns
    family: Family
    root: Floats
    about: Linearisation
    leverages: Leverages | None
    is_rough: bool = False
    is_final: bool = False

    @property
    def working_columns(self) -> WorkingColumns:
        return WorkingColumns(self.columns, self.n_responses, len(self.family.parameters))

    def __call__(self, coded: CodedShard) -> tuple[CodedShard, Totals]:
        """For a piece of a shard."""
        columns, values = self.columns, coded.values
        fixed = self._fixed_part(values)[:, 0] + columns.raw.offsets(values)
        y, prior_weights = columns.raw.observations(values)
        levels = LevelRecords(
            starts=coded.starts,
            codes=coded.codes,
            z=columns.z(values) if columns.has_z else None,
            widths=np.array(columns.widths),
            y=y,
            prior_weights=prior_weights,
            offset=fixed,
        )
        levels = replace(levels, offset=fixed + _of_other_groups(levels, self.about.effects[:, -1]))
        renewed = self._renew(levels)
        working = self.working_columns.values(
            values,
            weights=renewed.sites.weights,
            responses=[*renewed.extra, renewed.sites.slope(fixed)],
            scores=2 * prior_weights[:, None] * renewed.scores,
        )
        return replace(coded, values=working), self._totals(levels, renewed)

    @staticmethod
    def score(profile: Profile) -> tuple[Score, Floats]:
        """The working model's score, and what the rule adds to its gradient in Γ."""
        return score(profile, profile.combinations[:, -1:]), np.zeros(profile.covariance.shape)

    @cached_property
    def _fixed_part(self) -> RowMaker:
        return self.columns.y.times(self.about.coefficients[:, None])

    @abstractmethod
    def _renew(self, levels: LevelRecords) -> _Renewed:
        """The rule."""

    def _noise_variances(self, levels: LevelRecords, sites: Sites, posterior: Posterior) -> Floats:
        """s_r: what the other groups add to the variance of each record's η."""
        if self.leverages is None:
            return np.zeros(len(levels.y))
        woodbury = posterior.woodbury
        variances = self.leverages(
            levels.as_shard(woodbury.grams), sites.weights, woodbury.variances
        )
        return np.clip(variances, 0, 1 / sites.weights)  # as no leverage is above 1

    def _totals(self, levels: LevelRecords, renewed: _Renewed) -> Totals:
        family, weights, sites = self.family, levels.prior_weights, renewed.sites
        deviance, pearson = 0.0, np.zeros(3)
        if self.is_final:
            absorbed = Woodbury(levels.grams(sites.weights), self.root).log_determinant
            constant = float(family.constant(levels.y, weights).sum())
            deviance = renewed.deviance - 2 * constant - absorbed
            squares = sites.slope(renewed.eta) ** 2 / sites.weights
            of_copies = squares / np.where(weights > 0, weights, 1)
            pearson = np.array([squares.sum(), squares @ squares, squares @ of_copies])
        return Totals(
            absorbed_gradient=renewed.absorbed_gradient,
            gradient=-2 * weights @ renewed.scores,
            information=2 * family.information(renewed.eta, renewed.scores, weights),
            deviance=deviance,
            pearson=pearson,
        )


class Laplace(Renewal):
    """Laplace's approximation: each site is tangent to its likelihood at the mode m.

        deviance = −2 Σ log p(y | m) + Σ_k b_kᵀΓ_k⁻¹b_k + log |I + ΓZᵀWZ|

    W moves with the mode, which adds Σ t_r ∂m_r to the working model's gradient, where
    t_r = Var(η_r) w′_r. So t / w is a second response. Its effects, times −½, are the first-order
    shift from the effects' modes to their means.
    """

    name = "laplace"
    n_responses, needs_true_leverages = 2, True
    largest_variance = 1e4  # as its error alone can take a variance into the hundreds

    @staticmethod
    def score(profile: Profile) -> tuple[Score, Floats]:
        """With f for the sums of the second response, the term to add is (f eᵀ + e fᵀ) / 2."""
        residual = profile.combinations[:, -1]
        half = np.eye(len(residual))[-2] / 2
        slopes = score(profile, np.column_stack([residual + half, residual - half, residual]))
        return slopes, (slopes.squares[0] - slopes.squares[1]) / 2

    def _renew(self, levels: LevelRecords) -> _Renewed:
        family, y = self.family, levels.y
        eta = levels.mode(family, self.root, tolerance=1e-6)
        sites = levels.tangent_sites(family, eta)
        posterior = levels.posterior(sites, self.root)
        own = posterior.woodbury.variances
        variances = levels.forms(own) + self._noise_variances(levels, sites, posterior)
        around = eta + _STEP * np.array([[-1], [0], [1]])
        _, (below, above) = family.newton(y, around[::2])
        third = variances * levels.prior_weights * (above - below) / (2 * _STEP)

        others = _of_other_groups(levels, self.about.effects[:, 0])
        effects = times(own, levels.sums(third - sites.weights * others))
        shift = -(others + levels.by_record(effects)[:, 0]) / 2
        # The gradient in φ is the score's mean by Taylor's rule: f + shift f′ + variance f″ / 2.
        taylor = np.outer([-1, 0, 1], shift / (2 * _STEP))
        taylor += np.outer([1, -2, 1], variances / (2 * _STEP**2))
        taylor[1] += 1
        log_density = levels.prior_weights @ family.log_density(y, eta)[0]
        return _Renewed(
            sites=sites,
            eta=eta,
            scores=family.scores(y, around, taylor),
            extra=[third],
            absorbed_gradient=0 * self.root,
            deviance=posterior.deviance - 2 * float(log_density),
        )


class Quadrature(Renewal):
    """Each absorbed level is integrated over, starting from Laplace's sites. See `quadrature`."""

    name = "quadrature"
    largest_variance = 150.0

    def _renew(self, levels: LevelRecords) -> _Renewed:
        eta = levels.mode(self.family, self.root, tolerance=0.15)
        sites = levels.tangent_sites(self.family, eta)
        if self.is_rough:
            scores = np.zeros((len(eta), len(self.family.parameters)))
            return _Renewed(
                sites, eta, scores, extra=[], absorbed_gradient=0 * self.root, deviance=0
            )
        if sites.weights.max(initial=0) > _HEAVY:
            heavy, records = levels.subset(levels.largest(sites.weights) > _HEAVY)
            eta[records] = heavy.mode(self.family, self.root, tolerance=1e-3, eta=eta[records])
            sites = levels.tangent_sites(self.family, eta)
        posterior, noise = self._gaussian(levels, sites)
        coupling = levels.means(sites.weights * noise)
        coupling += len(self.root) > MAX_DIRECTIONS  # as ε then has some of the level's own effects
        for limit in _COUPLED:
            if (coupling > limit).any():
                coupled, records = levels.subset(coupling > limit)
                own = Sites(sites.weights[records], sites.linear[records])
                tilted, _ = self._integrate(coupled, own, *self._gaussian(coupled, own))
                sites.weights[records], sites.linear[records] = tilted.sites
                posterior, noise = self._gaussian(levels, sites)
        tilted, log_constant = self._integrate(levels, sites, posterior, noise)
        renewed = tilted.sites
        # The constants are for the old sites, and log |V| will be for the new. This is the
        # difference, to first order in the noise.
        heavier = renewed.weights - sites.weights
        steeper = tilted.slope - sites.slope(tilted.eta)
        mismatch = noise @ (steeper**2 + heavier**2 * tilted.eta_variance - heavier)
        return _Renewed(
            sites=renewed,
            eta=tilted.eta,
            scores=tilted.scores,
            extra=[],
            absorbed_gradient=self._unmatched_gradient(levels, tilted),
            deviance=posterior.deviance - 2 * log_constant + float(mismatch),
        )

    def _gaussian(self, levels: LevelRecords, sites: Sites) -> tuple[Posterior, Floats]:
        posterior = levels.posterior(sites, self.root)
        return posterior, self._noise_variances(levels, sites, posterior)

    def _integrate(
        self, levels: LevelRecords, sites: Sites, posterior: Posterior, noise: Floats
    ) -> tuple[Tilted, float]:
        # With one group the nodes make the only error, so more of them are worth their time.
        is_alone = len(levels.widths) == 1
        refinement = 1.0 if not is_alone else 2.5 if len(self.root) == 1 else 1.5
        return integrate(
            levels,
            self.family,
            sites=sites,
            posterior=posterior,
            noise_variances=noise,
            refinement=refinement,
        )

    def _unmatched_gradient(self, levels: LevelRecords, tilted: Tilted) -> Floats:
        """With several effects, the weights do not give a level its whole covariance under π.

        That has the precision Γ⁻¹ + N − Σ z_r unmatched_rᵀ, so the gradient's term N (I + ΓN)⁻¹
        is taken with that matrix for N.
        """
        if len(self.root) == 1:
            return 0 * self.root
        grams, unmatched = levels.grams(tilted.sites.weights), levels.sums(tilted.unmatched)
        covariance, identity = self.root @ self.root.T, np.eye(len(self.root))
        true, working = (
            np.linalg.solve(identity + n @ covariance, n).sum(axis=0)
            for n in (grams - (unmatched + unmatched.mT) / 2, grams)
        )
        return np.asarray(true - working)


RENEWALS: dict[str, type[Renewal]] = {kind.name: kind for kind in (Quadrature, Laplace)}


def fixed_score(gram: Floats, p: int) -> Floats:
    """The log-likelihood's gradient in β, from the working model's YᵀV⁻¹Y, under either rule."""
    return np.asarray(gram[:p, -1] - gram[:p, p:-1].sum(axis=1) / 2)


def _of_other_groups(levels: LevelRecords, effects: Floats) -> Floats:
    """B effects."""
    out, column = np.zeros((len(levels.y), 1)), -effects[:, None]
    for codes, at in zip(levels.codes.T, slices(levels.widths)[1:], strict=True):
        z = None if levels.z is None else levels.z[:, at].copy()
        take_from_records(frozen(np.ascontiguousarray(codes)), z, column, out)
    return out[:, 0]
