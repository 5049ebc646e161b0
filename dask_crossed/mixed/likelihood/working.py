"""Renewing the working model: the linear model that stands in for a generalised one.

A record with the site (w, h) has the weight w and the working response h / w. An approximation is
a rule that gives the sites. Both rules find each absorbed level's effects afresh, given a
`Linearisation` of everything else. So no record carries anything from one round to the next, and a
shard that is lost is made again from its coded records alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, frozen, slices
from dask_crossed.mixed.likelihood.beliefs import Beliefs
from dask_crossed.mixed.likelihood.deviance import Profile, Score, score
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.levels import LevelRecords, Posterior, Sites
from dask_crossed.mixed.likelihood.messages import Messages
from dask_crossed.mixed.preparing.working_columns import WorkingColumns
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.columns import WhiteColumns
from dask_crossed.records.cross_products import RowMaker
from dask_crossed.solvers.blocks import EffectsLayout, Woodbury, times
from dask_crossed.solvers.kernels.records import take_from_records
from dask_crossed.solvers.leverages import Leverages

# Steps in η for the central differences that give third derivatives.
_STEP = 1e-3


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


class Renewed(NamedTuple):
    """What a rule gives for some levels.

    Attributes
    ----------
    eta, scores
        For each record, its η and its scores for the family's parameters at a weight of 1.
    extra
        Further working responses, times the weights.
    deviance
        −2 log p(y), where the other groups' effects are known, but for the family's constant. Only
        the final round needs it.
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
    roots
        Those of each group's Γ, the absorbed one's first.
    leverages
        For Laplace's rule, what the other groups add to each record's variance of η, if known.
    beliefs, is_nested
        For quadrature: those of the other groups' levels that are integrated; and as in
        `OtherLevels`.
    is_rough, is_final
        Whether the fixed point is too far for more than tangent sites to pay; and whether it has
        been found, so that the deviance is wanted.
    """

    name: ClassVar[str]
    n_responses: ClassVar[int] = 1
    # Whether it takes `beliefs`, and not `leverages`.
    integrates: ClassVar[bool]
    # A variance of η beyond this is taken to have no bound.
    largest_variance: ClassVar[float]

    columns: WhiteColumns
    family: Family
    layout: EffectsLayout
    roots: Sequence[Floats]
    about: Linearisation
    leverages: Leverages | None = None
    beliefs: Sequence[Beliefs] = ()
    is_nested: bool = False
    is_rough: bool = False
    is_final: bool = False

    @property
    def root(self) -> Floats:
        return self.roots[0]

    @property
    def working_columns(self) -> WorkingColumns:
        return WorkingColumns(self.columns, self.n_responses, len(self.family.parameters))

    def no_messages(self) -> Messages:
        return Messages.zeros(self.layout, self.beliefs)

    def __call__(self, coded: CodedShard, messages: Messages) -> tuple[CodedShard, Totals]:
        """For a piece of a shard. Its messages are added to those given."""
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
        renewed = self._renew(levels, messages)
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
    def _renew(self, levels: LevelRecords, messages: Messages) -> Renewed:
        """The rule."""

    def _totals(self, levels: LevelRecords, renewed: Renewed) -> Totals:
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
    n_responses, integrates = 2, False
    largest_variance = 1e4  # as its error alone can take a variance into the hundreds

    @staticmethod
    def score(profile: Profile) -> tuple[Score, Floats]:
        """With f for the sums of the second response, the term to add is (f eᵀ + e fᵀ) / 2."""
        residual = profile.combinations[:, -1]
        half = np.eye(len(residual))[-2] / 2
        slopes = score(profile, np.column_stack([residual + half, residual - half, residual]))
        return slopes, (slopes.squares[0] - slopes.squares[1]) / 2

    def _renew(self, levels: LevelRecords, messages: Messages) -> Renewed:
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
        return Renewed(
            sites=sites,
            eta=eta,
            scores=family.scores(y, around, taylor),
            extra=[third],
            absorbed_gradient=0 * self.root,
            deviance=posterior.deviance - 2 * float(log_density),
        )

    def _noise_variances(self, levels: LevelRecords, sites: Sites, posterior: Posterior) -> Floats:
        """s_r: what the other groups add to the variance of each record's η."""
        if self.leverages is None:
            return np.zeros(len(levels.y))
        woodbury = posterior.woodbury
        variances = self.leverages(
            levels.as_shard(woodbury.grams), sites.weights, woodbury.variances
        )
        return np.clip(variances, 0, 1 / sites.weights)  # as no leverage is above 1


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
