"""The links of the binomial and ordinal families, each as a few formulas in the predictor η."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats, writable
from dask_crossed.engine import elementary
from dask_crossed.engine.jit import fusing_kernel

# An infinite cut must stay well beyond any η.
_LARGEST_ETA, _LARGEST_CUT = 300.0, 350.0


def bounded_exp(eta: Floats) -> Floats:
    """The exponential, kept far from overflow."""
    return np.exp(np.minimum(eta, _LARGEST_ETA) if np.max(eta, initial=0) > _LARGEST_ETA else eta)


class Band(NamedTuple):
    """The log of the probability P between two cuts, and f / P at each."""

    log_probability: Floats
    lower_share: Floats
    upper_share: Floats


class Link(ABC):
    """The distribution F of a latent noise: a success has the probability F(η)."""

    variance: ClassVar[float]
    # How much faster than the logit's its log-density bends, which costs nodes of quadrature.
    sharpness: ClassVar[float]

    @abstractmethod
    def log_cdf(self, eta: Floats) -> Floats:
        """Log F."""

    def log_sf(self, eta: Floats) -> Floats:
        """Log (1 − F). Unless a link says otherwise, it is symmetric."""
        return self.log_cdf(-eta)

    @abstractmethod
    def log_pdf(self, eta: Floats) -> Floats:
        """Log f."""

    @abstractmethod
    def pdf_slope(self, eta: Floats) -> Floats:
        """f′ / f."""

    @abstractmethod
    def quantile(self, p: Floats) -> Floats:
        """F⁻¹."""

    def cdf(self, eta: Floats) -> Floats:
        return np.exp(self.log_cdf(eta))

    def binomial(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The log-density y log F + (1 − y) log (1 − F), and its derivative."""
        below, above, log_pdf = self.log_cdf(eta), self.log_sf(eta), self.log_pdf(eta)
        slope = y * np.exp(log_pdf - below) - (1 - y) * np.exp(log_pdf - above)
        return y * below + (1 - y) * above, slope

    def band(self, lower: Floats, upper: Floats, eta: Floats) -> Band:
        """For a symmetric link: how likely η plus the noise is to fall between these cuts."""
        lower, upper = lower - eta, upper - eta
        # By symmetry the band can be taken in the lower tail, where differences keep their digits.
        near, far = self.log_cdf(np.minimum(upper, -lower)), self.log_cdf(np.minimum(lower, -upper))
        log_probability = near + np.log(-np.expm1(far - near))
        shares = (np.exp(self.log_pdf(cut) - log_probability) for cut in (lower, upper))
        return Band(log_probability, *shares)

    def binomial_newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """That derivative, and minus the second."""
        log_pdf, pdf_slope = self.log_pdf(eta), self.pdf_slope(eta)
        up, down = np.exp(log_pdf - self.log_cdf(eta)), np.exp(log_pdf - self.log_sf(eta))
        curvature = y * up * (up - pdf_slope) + (1 - y) * down * (down + pdf_slope)
        return y * up - (1 - y) * down, curvature


class Logit(Link):
    """F = 1 / (1 + exp(−η)). It is canonical, so the binomial's formulas are shorter."""

    variance, sharpness = math.pi**2 / 3, 1.0

    def log_cdf(self, eta: Floats) -> Floats:
        values: Floats = np.minimum(eta, 0) - np.log1p(np.exp(-abs(eta)))
        return values

    def log_pdf(self, eta: Floats) -> Floats:
        return 2 * self.log_cdf(eta) - eta

    def pdf_slope(self, eta: Floats) -> Floats:
        return -np.tanh(eta / 2)

    def quantile(self, p: Floats) -> Floats:
        return np.log(p / (1 - p))

    def binomial(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return _by_node(_logit_density, y, eta)

    def binomial_newton(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return _by_node(_logit_newton, y, eta)

    def band(self, lower: Floats, upper: Floats, eta: Floats) -> Band:
        """P = F(upper − η) (1 − F(lower − η)) (1 − exp(lower − upper)), which cancels nothing."""
        odds, gap = np.exp(np.clip(eta, -_LARGEST_ETA, _LARGEST_ETA)), -np.expm1(lower - upper)
        past_lower, past_upper = (
            odds * np.exp(np.clip(-cut, -_LARGEST_CUT, _LARGEST_CUT)) for cut in (lower, upper)
        )
        above, below = past_lower / (1 + past_lower), 1 / (1 + past_upper)
        probability = above * below * gap
        lower_share = (1 - above) / (below * gap)
        return Band(np.log(probability), lower_share, past_upper * below / (above * gap))


def _by_node(
    loop: Callable[[Floats, Floats, Floats], None], y: Floats, eta: Floats
) -> tuple[Floats, Floats]:
    """The two results of a kernel that takes η as (nodes, records)."""
    shape = math.prod(eta.shape[:-1]), len(y)
    out = np.empty((2, *eta.shape))
    loop(writable(y), writable(eta).reshape(shape), out.reshape(2, *shape))
    return out[0], out[1]


# These two are the innermost work of a model of clicks.


@fusing_kernel
def _logit_density(y: Floats, eta: Floats, out: Floats) -> None:
    for node in range(len(eta)):
        for r in range(len(y)):
            at = eta[node, r]
            odds = elementary.exp(-abs(at))  # of the rarer response
            out[0, node, r] = y[r] * at - max(at, 0.0) - elementary.log1p(odds)
            out[1, node, r] = y[r] - (1.0 if at > 0 else odds) / (1 + odds)


@fusing_kernel
def _logit_newton(y: Floats, eta: Floats, out: Floats) -> None:
    for node in range(len(eta)):
        for r in range(len(y)):
            odds = elementary.exp(-abs(eta[node, r]))
            common = 1 / (1 + odds)
            out[0, node, r] = y[r] - (common if eta[node, r] > 0 else odds * common)
            out[1, node, r] = odds * common * common


class Probit(Link):
    """F is the standard normal's."""

    variance, sharpness = 1.0, 2.0

    def log_cdf(self, eta: Floats) -> Floats:
        return np.asarray(special.log_ndtr(eta))

    def log_pdf(self, eta: Floats) -> Floats:
        return -(eta**2 + math.log(2 * math.pi)) / 2

    def pdf_slope(self, eta: Floats) -> Floats:
        return -eta

    def quantile(self, p: Floats) -> Floats:
        return np.asarray(special.ndtri(p))


class Cloglog(Link):
    """F = 1 − exp(−exp η): the chance that a Poisson count is not 0."""

    variance, sharpness = math.pi**2 / 6, 2.0

    def log_cdf(self, eta: Floats) -> Floats:
        return np.log(-np.expm1(-self._hazard(eta))) + np.minimum(eta + _LARGEST_ETA, 0)

    def log_sf(self, eta: Floats) -> Floats:
        return -self._hazard(eta)

    def log_pdf(self, eta: Floats) -> Floats:
        return np.minimum(eta, 15) - self._hazard(eta)

    def pdf_slope(self, eta: Floats) -> Floats:
        return 1 - self._hazard(eta)

    def quantile(self, p: Floats) -> Floats:
        return np.log(-np.log1p(-p))

    def _hazard(self, eta: Floats) -> Floats:
        """The exp of η, cut off where F is 1 to a million places and differences would be lost."""
        hazard: Floats = np.exp(np.clip(eta, -_LARGEST_ETA, 15))
        return hazard


LINKS: dict[str, Link] = {"logit": Logit(), "probit": Probit(), "cloglog": Cloglog()}
