"""The families of generalised models, each as a few formulas in the linear predictor η.

`y` has the shape (records,), and `eta` that shape or (nodes..., records). Every formula is for a
record of weight 1. Every log-density is concave in η, which the search relies on. And of all the
families' own parameters, only the ordinal's may change the mean at a given η.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import CrossedError, check_choice, warn
from dask_crossed.formula.columns.responses import ResponseKind
from dask_crossed.mixed.likelihood.links import LINKS, Link, bounded_exp
from dask_crossed.mixed.preparing.reweighting import ResponseSummary

# A cut this far out stands for an infinite one.
_FAR = 1e100
# So far beyond the last cut, a response at that end of the range is certain, whatever the effects.
_CERTAIN = 30.0


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response given η.

    Attributes
    ----------
    parameters
        The family's own, φ. Each is positive or 0, so the search treats them as it does variances.
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    response_kind: ClassVar[ResponseKind] = ResponseKind.NUMBER
    # What its likelihood is, as only those of one kind can be compared.
    measure: ClassVar[str]
    # Whether a parameter may end at exactly 0.
    has_limit: ClassVar[bool] = False

    link: str
    parameters: Floats = field(default_factory=lambda: np.empty(0))

    def observe(self, name: str, given: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
        """Check the response's (records, 1 or 2) columns, and give y and its weights."""
        return given[:, 0], np.ones(len(given)) if weights is None else weights

    @abstractmethod
    def start(self, summary: ResponseSummary) -> tuple[Self, float]:
        """The family and the η from which the search starts."""

    def is_categorical(self, summary: ResponseSummary) -> bool:
        """Whether a response is one draw of a category, whose variance its mean then fixes."""
        return False

    def has_copies(self, summary: ResponseSummary) -> bool:
        """Whether a weight counts independent copies of a record, and not one record's trials."""
        return True

    def with_categories(self, names: Sequence[str]) -> Self:
        """Told the names of the response's categories, for its predictions."""
        return self

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Log p(y | η) but for the `constant`, and its derivative g in η."""

    @abstractmethod
    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """g, and the observed weight w = −g′."""

    def clipped(self, y: Floats, eta: Floats) -> Floats:
        """η, cut off where y has become certain, so that no further move changes its likelihood."""
        return eta

    def constant(self, y: Floats, weights: Floats) -> Floats:
        """What the weighted log-density has besides, which η does not change."""
        return np.zeros(len(y))

    def scores(self, y: Floats, eta: Floats, node_weights: Floats) -> Floats:
        """∂ log p / ∂φ, averaged over the (nodes, records) of `eta`: (records, parameters).

        A record's `node_weights` sum to 1. Under Laplace some are negative.
        """
        return np.empty((len(y), 0))

    def information(self, eta: Floats, scores: Floats, weights: Floats) -> Floats:
        """About the records' Fisher information on φ, given η. It only steers the search."""
        return (scores.T * weights) @ scores

    @property
    @abstractmethod
    def sharpness(self) -> float:
        """As for a `Link`."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """E(y | η)."""

    @abstractmethod
    def variance(self, eta: Floats) -> Floats:
        """Var(y | η)."""

    @abstractmethod
    def latent_variance(self, mean: float) -> float:
        """That of the noise on the scale of η, where y has this mean."""

    @property
    @abstractmethod
    def ratio_name(self) -> str | None:
        """What the exponential of a coefficient is, if anything."""

    @property
    def shape(self) -> float | None:
        """1 / φ, for a family that has a shape."""
        return None


@dataclass(frozen=True)
class Unbounded(Family):
    """A count or an amount, whose mean is μ = exp η."""

    links = ("log",)
    sharpness, ratio_name = 1.2, "rate ratio"
    first_parameters: ClassVar[tuple[float, ...]] = ()

    def observe(self, name: str, given: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
        self.check_range(name, given[:, 0])
        return super().observe(name, given, weights)

    @abstractmethod
    def check_range(self, name: str, y: Floats) -> None:
        """Refuse a value that the family cannot give."""

    def start(self, summary: ResponseSummary) -> tuple[Self, float]:
        return replace(self, parameters=np.array(self.first_parameters)), math.log(summary.mean)

    def mean(self, eta: Floats) -> Floats:
        return bounded_exp(eta)

    @abstractmethod
    def quantile(self, p: float, eta: Floats) -> Floats:
        """That of y given η."""

    def latent_variance(self, mean: float) -> float:
        """Nakagawa's lognormal rule."""
        return math.log1p(float(self.variance(np.log([mean]))[0]) / mean**2)


@dataclass(frozen=True)
class Categorical(Family):
    """The response tells between which cuts η falls, once a noise of the link's kind is added."""

    measure = "a probability"

    @property
    def noise(self) -> Link:
        return LINKS[self.link]

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The number that each category counts as in a mean."""

    @property
    @abstractmethod
    def cuts(self) -> Floats:
        """Where the categories meet."""

    def cumulative(self, eta: Floats) -> Floats:
        """P(y ≤ k) = 1 − F(η − cut_k) for every category but the last: (cuts, ..., records)."""
        return np.exp(self.noise.log_sf(np.add.outer(-self.cuts, eta)))

    def clipped(self, y: Floats, eta: Floats) -> Floats:
        least = np.where(y == 0, self.cuts[0] - _CERTAIN, -np.inf)
        most = np.where(y == len(self.cuts), self.cuts[-1] + _CERTAIN, np.inf)
        return np.asarray(np.clip(eta, least, most))

    @property
    def sharpness(self) -> float:
        return self.noise.sharpness

    @property
    def ratio_name(self) -> str | None:
        return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(self.link)

    def latent_variance(self, mean: float) -> float:
        return self.noise.variance

    def is_categorical(self, summary: ResponseSummary) -> bool:
        return not summary.has_fractions

    def has_copies(self, summary: ResponseSummary) -> bool:
        return self.is_categorical(summary)


@dataclass(frozen=True)
class Binomial(Categorical):
    """y is the share of successes, and its weight the number of trials."""

    name = "binomial"
    links = ("logit", "probit", "cloglog")
    response_kind = ResponseKind.BINARY
    values, cuts = np.array([0.0, 1.0]), np.zeros(1)

    def observe(self, name: str, given: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
        if given.shape[1] == 2:
            counts = "the successes and the failures are counts: whole numbers from 0 up"
            _refuse(name, given, ~_is_count(given), counts)
            if weights is not None:
                raise CrossedError(f"{name} gives the trials already. Leave out weights=.")
            trials = given.sum(axis=1)
            return given[:, 0] / np.maximum(trials, 1), trials
        y = given[:, 0]
        forms = (
            "a binomial response is 0 or 1, a proportion with its trials as weights=, or "
            "cbind(successes, failures). For counts use family='poisson', and for ratings 'ordinal'"
        )
        is_share = (y >= 0) & (y <= 1)
        _refuse(name, y, ~is_share | (weights is None and ~_is_count(y)), forms)
        return super().observe(name, given, weights)

    def start(self, summary: ResponseSummary) -> tuple[Self, float]:
        if summary.n_inexact:
            warn(
                f"In {summary.n_inexact:,} records the proportion times its weight is no whole "
                "number of successes. Check that weights= names the number of trials."
            )
        return self, float(self.noise.quantile(np.array(summary.mean)))

    def log_density(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return self.noise.binomial(y, eta)

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return self.noise.binomial_newton(y, eta)

    def constant(self, y: Floats, weights: Floats) -> Floats:
        choices = np.zeros(len(y))
        mixed = np.flatnonzero((y > 0) & (y < 1))
        trials, successes = weights[mixed], weights[mixed] * y[mixed]
        choices[mixed] = -np.log1p(trials) - special.betaln(successes + 1, trials - successes + 1)
        return choices

    def mean(self, eta: Floats) -> Floats:
        return self.noise.cdf(eta)

    def variance(self, eta: Floats) -> Floats:
        return np.exp(self.noise.log_cdf(eta) + self.noise.log_sf(eta))


@dataclass(frozen=True)
class Poisson(Unbounded):
    """Counts whose variance is their mean, μ = exp η."""

    name = "poisson"
    measure = "a probability"

    def check_range(self, name: str, y: Floats) -> None:
        counts = (
            f"family={self.name!r} takes counts: whole numbers from 0 up. For a rate, fit its "
            "count with offset(log(exposure)); for amounts, use family='gamma'"
        )
        _refuse(name, y, ~_is_count(y), counts)

    def log_density(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = bounded_exp(eta)
        return y * eta - mean, y - mean

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = bounded_exp(eta)
        return y - mean, mean

    def clipped(self, y: Floats, eta: Floats) -> Floats:
        return np.maximum(eta, np.where(y == 0, -_CERTAIN, -np.inf))

    def constant(self, y: Floats, weights: Floats) -> Floats:
        return np.asarray(-weights * special.gammaln(y + 1))

    def variance(self, eta: Floats) -> Floats:
        return bounded_exp(eta)

    def quantile(self, p: float, eta: Floats) -> Floats:
        return np.asarray(np.ceil(np.nan_to_num(special.pdtrik(p, bounded_exp(eta)))))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts of variance μ + αμ². φ is α = 1 / shape, so that 0 is the Poisson limit."""

    name = "negative_binomial"
    has_limit = True
    first_parameters = (0.5,)

    @property
    def _alpha(self) -> float:
        return max(float(self.parameters[0]), 1e-30)

    @property
    def shape(self) -> float:
        return 1 / self._alpha if self.parameters[0] else math.inf

    def log_density(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        alpha, mean = self._alpha, bounded_exp(eta)
        return y * eta - (y + 1 / alpha) * np.log1p(alpha * mean), (y - mean) / (1 + alpha * mean)

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        alpha, mean = self._alpha, bounded_exp(eta)
        ratio = 1 + alpha * mean
        return (y - mean) / ratio, mean / ratio * (1 + alpha * y) / ratio

    def constant(self, y: Floats, weights: Floats) -> Floats:
        shape = 1 / self._alpha
        ways = -special.betaln(shape, y + 1) - np.log(y + shape)
        return np.asarray(weights * (ways - y * math.log(shape)))

    def scores(self, y: Floats, eta: Floats, node_weights: Floats) -> Floats:
        alpha, mean = self._alpha, bounded_exp(eta)
        by_node = mean * (mean * _log1p_remainder(alpha * mean) + (y - mean) / (1 + alpha * mean))
        # Σ_{j<y} j / (1 + jα). Near the Poisson limit the digammas cancel, and Stirling's holds.
        if alpha > 1e-3:
            digammas = special.digamma(y + 1 / alpha) - special.digamma(1 / alpha)
            own = (y - digammas / alpha) / alpha
        else:
            ratio = 1 + alpha * y
            own = y * y * _log1p_remainder(alpha * y) - y / (2 * ratio) - (1 - ratio**-2) / 12
        return np.asarray(own - (node_weights * by_node).sum(axis=0))[:, None]

    def information(self, eta: Floats, scores: Floats, weights: Floats) -> Floats:
        mean = bounded_exp(eta)
        return np.full((1, 1), weights @ (mean / (1 + self._alpha * mean)) ** 2 / 2)

    def variance(self, eta: Floats) -> Floats:
        return bounded_exp(eta) * (1 + self._alpha * bounded_exp(eta))

    def quantile(self, p: float, eta: Floats) -> Floats:
        if self._alpha < 1e-8:
            return super().quantile(p, eta)
        below = special.nbdtrik(p, 1 / self._alpha, 1 / (1 + self._alpha * bounded_exp(eta)))
        return np.asarray(np.ceil(np.nan_to_num(below)))


@dataclass(frozen=True)
class Gamma(Unbounded):
    """Amounts of variance φμ², where φ = 1 / shape."""

    name = "gamma"
    measure = "a density"
    ratio_name = "mean ratio"
    first_parameters = (0.5,)

    @property
    def shape(self) -> float:
        return 1 / float(self.parameters[0])

    def check_range(self, name: str, y: Floats) -> None:
        amounts = (
            "family='gamma' takes amounts above 0. Fit whether there is an amount by "
            "family='binomial', and its size on the records that have one"
        )
        _refuse(name, y, y <= 0, amounts)

    def log_density(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        log_ratio = np.log(y) - eta
        excess = bounded_exp(log_ratio) - 1
        return self.shape * (log_ratio - excess), self.shape * excess

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        ratio = bounded_exp(np.log(y) - eta)
        return self.shape * (ratio - 1), self.shape * ratio

    def constant(self, y: Floats, weights: Floats) -> Floats:
        shape = self.shape
        return weights * (shape * (math.log(shape) - 1) - math.lgamma(shape) - np.log(y))

    def scores(self, y: Floats, eta: Floats, node_weights: Floats) -> Floats:
        shape, (log_density, _) = self.shape, self.log_density(y, eta)
        own = shape * (math.log(shape) - special.digamma(shape))
        return np.asarray(-shape * (own + (node_weights * log_density).sum(axis=0)))[:, None]

    def information(self, eta: Floats, scores: Floats, weights: Floats) -> Floats:
        each = self.shape**4 * (special.polygamma(1, self.shape) - 1 / self.shape)
        return np.full((1, 1), each * weights.sum())

    def variance(self, eta: Floats) -> Floats:
        return bounded_exp(eta) ** 2 / self.shape

    def quantile(self, p: float, eta: Floats) -> Floats:
        return bounded_exp(eta) * float(special.gammaincinv(self.shape, p)) / self.shape


@dataclass(frozen=True)
class Ordinal(Categorical):
    """The cumulative link model: y is a category's number, and P(y ≤ k) = F(cut_k − η).

    φ has the gaps between the cuts, whose mean is 0. An intercept in η then gives their location,
    so the thresholds that users see are the cuts less the intercept.

    Attributes
    ----------
    ratings
        Its `values`.
    """

    name = "ordinal"
    links = ("logit", "probit")
    response_kind = ResponseKind.ORDERED

    ratings: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def cut_map(self) -> Floats:
        """Turns the gaps into the cuts."""
        running = np.tri(len(self.parameters) + 1, len(self.parameters), -1)
        return np.asarray(running - running.mean(axis=0))

    @property
    def cuts(self) -> Floats:
        return self.cut_map @ self.parameters

    def start(self, summary: ResponseSummary) -> tuple[Self, float]:
        thresholds = self.noise.quantile(np.cumsum(summary.shares)[:-1])
        return replace(self, parameters=np.diff(thresholds)), -float(thresholds.mean())

    def log_density(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        band = self.noise.band(*self._edges(y), eta)
        return band.log_probability, band.lower_share - band.upper_share

    def newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        (lower, upper), pdf_slope = self._edges(y), self.noise.pdf_slope
        band = self.noise.band(lower, upper, eta)
        slope = band.lower_share - band.upper_share
        bend = band.upper_share * pdf_slope(upper - eta) - band.lower_share * pdf_slope(lower - eta)
        return slope, slope**2 - bend

    def scores(self, y: Floats, eta: Floats, node_weights: Floats) -> Floats:
        band, category = self.noise.band(*self._edges(y), eta), y.astype(np.intp)
        moves = np.pad(self.cut_map, ((1, 1), (0, 0)))
        upper = (node_weights * band.upper_share).sum(axis=0)[:, None] * moves[category + 1]
        lower = (node_weights * band.lower_share).sum(axis=0)[:, None] * moves[category]
        return np.asarray(upper - lower)

    def with_categories(self, names: Sequence[str]) -> Self:
        """They count as their own numbers if they are rising numbers, and otherwise as ranks."""
        with suppress(ValueError):
            if (np.diff(ratings := np.array(names, float)) > 0).all():
                return replace(self, ratings=ratings)
        return replace(self, ratings=np.arange(1.0, len(names) + 1))

    @property
    def values(self) -> Floats:
        return self.ratings

    def mean(self, eta: Floats) -> Floats:
        return self._expected(self.ratings, eta)

    def variance(self, eta: Floats) -> Floats:
        return np.maximum(self._expected(self.ratings**2, eta) - self.mean(eta) ** 2, 0)

    def _expected(self, values: Floats, eta: Floats) -> Floats:
        return np.asarray(values[-1] - np.tensordot(np.diff(values), self.cumulative(eta), 1))

    def _edges(self, y: Floats) -> tuple[Floats, Floats]:
        """The cuts below and above each category."""
        cuts, category = np.concatenate([[-_FAR], self.cuts, [_FAR]]), y.astype(np.intp)
        return cuts.take(category), cuts.take(category + 1)


FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Binomial, Poisson, NegativeBinomial, Gamma, Ordinal)
}


def family_named(name: str, link: str | None) -> Family:
    """With its default link, unless another is given."""
    if isinstance(name, str) and name.lower() in ("gaussian", "normal"):
        raise CrossedError(f"For a Gaussian response use lmer. glmer has {', '.join(FAMILIES)}.")
    check_choice("family", name, list(FAMILIES))
    kind = FAMILIES[name]
    link = kind.links[0] if link is None else link
    check_choice(f"For family={name!r}, link", link, kind.links)
    return kind(link)


def _is_count(values: Floats) -> Mask:
    """A count that was computed, as 0.3 × 10 is, may be off by rounding."""
    return (values >= 0) & (abs(values - np.round(values)) <= 1e-9 * (1 + values))


def _refuse(name: str, values: Floats, is_wrong: Mask, rule: str) -> None:
    if is_wrong.any():
        raise CrossedError(
            f"The response {name} has the value {values[is_wrong][0]:g}, but {rule}."
        )


def _log1p_remainder(x: Floats) -> Floats:
    """(x − log(1 + x)) / x², by its series where that would cancel."""
    large = np.maximum(x, 1e-3)
    small = np.minimum(x, 1e-3)
    series = 1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5))
    return np.where(x < 1e-3, series, (1 - np.log1p(large) / large) / large)
