"""A decomposition's tables, its notes, and the summary that says them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats
from dask_crossed.fixed.results import notes as of_regression
from dask_crossed.fixed.results.components import (
    MONTE_CARLO_LIMIT,
    Components,
    DecompositionDesign,
    correlation,
)
from dask_crossed.fixed.results.estimates import FixedRegression
from dask_crossed.intervals import quantile
from dask_crossed.report.content import distinct, on_incomplete
from dask_crossed.report.summary import Summary, number, summarise

# Kline, Saggio and Sølvsten's bound on the leading direction's share, for normal intervals to hold.
_WEAK_SHARE = 0.1
# Parameters that are taken out first may use up this share of what measures the noise.
_FEW_PARAMETERS = 0.05
# The coefficients may have this share of a squared error, which triples the error.
_BY_COEFFICIENTS = 8 / 9


@dataclass(frozen=True)
class Splitting:
    """The components, beside the regression that they come from."""

    found: Components
    regression: FixedRegression

    @property
    def names(self) -> list[str]:
        """No group may take the name of the covariance or the residual."""
        names = distinct(["covariance", "residual", *self.regression.group_names[:2]])
        return names[2:] + names[:2]

    @property
    def design(self) -> DecompositionDesign:
        found, estimates, losses = self.found, self.regression.estimates, self.found.losses
        unused = {
            "disconnected": losses.disconnected,
            "bridged": losses.bridged,
            "single": losses.single,
        }
        groups = list(
            zip(self.regression.group_names, estimates.n_levels, losses.n_levels, strict=False)
        )
        return DecompositionDesign(
            n=estimates.n,
            n_dropped=estimates.n_dropped,
            n_unused=sum(unused.values()),
            unused=unused,
            n_levels={name: used for name, used, _ in groups},
            n_unused_levels={name: every - used for name, used, every in groups},
            n_movers=found.n_movers,
            n_stayers=estimates.n_levels[found.larger] - found.n_movers,
        )

    def components(self, level: float) -> pd.DataFrame:
        return self._table(self.found.values, np.eye(4), level).set_axis(self.names)

    def shares(self, level: float) -> pd.DataFrame:
        shares = self.found.shares(self.found.values)
        return self._table(shares, self.found.share_gradients(), level).set_axis(self.names)

    def correlation(self, level: float) -> pd.Series:
        found = self.found
        return self._table(
            np.array([correlation(found.values)]), found.correlation_gradient()[None], level
        ).iloc[0]

    def tidy(self, level: float) -> pd.DataFrame:
        found, shares = self.found, self.shares(level)
        table = self.components(level).assign(plug_in=found.plug_in, share=shares["estimate"])
        table = table.assign(share_lower=shares["lower"], share_upper=shares["upper"])
        last = pd.DataFrame(
            [{**self.correlation(level), "plug_in": correlation(found.plug_in)}], ["correlation"]
        )
        return pd.concat([table, last]).reset_index(names="term")

    def warnings(self) -> Iterator[str]:
        """The notes that cannot wait for someone to read the summary."""
        found, design, estimates = self.found, self.design, self.regression.estimates
        yield from of_regression.on_solving(found.convergence)
        if design.n_unused > design.n:
            yield (
                f"Only {design.n / (design.n + design.n_unused):.0%} of the records could be used, "
                f"so the figures are those of the best connected levels of {self._smaller}, and "
                "need not hold for the others. A longer time, or coarser levels, would link more."
            )
        if found.errors_of(np.eye(4)).max() > found.total / 2:
            yield "Some errors are over half of the whole variance, so the shares tell nothing."
        if found.coefficients_share > _BY_COEFFICIENTS:
            yield (
                "Most of the error comes from that of the coefficients, as when a covariate hardly "
                "varies within levels. See .regression. If you leave such a covariate out, its "
                "effect counts as that of the levels."
            )
        if found.weakest_share > _WEAK_SHARE:
            yield (
                f"Parts of the data are tied together by few movers, or there are few levels of "
                f"{self._smaller}, so much of the error comes from one comparison. The estimates "
                "are still unbiased, but their errors are skewed, and the intervals may not hold."
            )
        if (error := found.convergence.monte_carlo_error) >= MONTE_CARLO_LIMIT:
            yield (
                f"The Monte Carlo error is still {error:.2f} standard errors with "
                f"{found.convergence.probes:,} probes. The intervals allow for it."
            )
        n_others = len(estimates.coefficients.kept) + sum(n - 1 for n in estimates.n_levels[2:])
        spare = estimates.n - sum(estimates.n_levels[:2]) + 1
        if n_others > _FEW_PARAMETERS * spare:
            yield (
                f"The covariates and further groups have {n_others:,} parameters, beside {spare:,} "
                "records that measure the noise. The correction takes those as known, so it is too "
                "small. Use fewer."
            )
        yield from on_incomplete(estimates.n_dropped, None, estimates.incomplete)
        for dropped in of_regression.on_absorbed(self.regression):
            yield (
                f"{dropped} Their effects count as those of the groups, so the shares can depend "
                "on how the terms are written, as for age beside worker and year."
            )

    def notes(self) -> list[str]:
        """Every note, the gravest first."""
        return [*self.warnings(), *self._on_limits(), *self._on_losses()]

    def summary(self) -> Summary:
        found, design, (first, second, *_) = self.found, self.design, self.names
        rows = [["", "variance", "95% interval", "share", "95% interval", "uncorrected"]]
        shares, show = self.shares(0.95) * 100, partial(_beside, found.total)
        for (name, own), (_, share), plain in zip(
            self.components(0.95).iterrows(),
            shares.iterrows(),
            found.shares(found.plug_in),
            strict=True,
        ):
            ends = f"{share['lower']:z.1f} to {share['upper']:z.1f}"
            rows.append(
                [
                    str(name),
                    show(own["estimate"]),
                    f"{show(own['lower'])} to {show(own['upper'])}",
                    f"{share['estimate']:z.1f}%",
                    ends,
                    f"{plain:z.1%}",
                ]
            )
        levels = (f"{n:,} levels of {name}" for name, n in design.n_levels.items())
        estimates = self.regression.estimates
        others = [*dict.fromkeys(self.regression.terms), *self.regression.group_names[2:]]
        return summarise(
            f"Leave-out decomposition: {' '.join(estimates.formula.split())}",
            ", ".join([f"{design.n:,} records", *levels]),
            [rows],
            [
                f"The shares are of the variance {number(found.total)}"
                f"{', which is left after ' + ', '.join(others) if others else ''}. The covariance "
                f"counts twice. It is positive if high levels of {first} tend to meet high levels "
                f"of {second}.",
                self._on_correlation(),
                "The uncorrected shares mistake the noise in the estimated effects for real.",
            ],
            self.notes(),
        )

    @property
    def _larger(self) -> str:
        return self.regression.group_names[self.found.larger]

    @property
    def _smaller(self) -> str:
        return self.regression.group_names[1 - self.found.larger]

    def _table(self, values: Floats, gradients: Floats, level: float) -> pd.DataFrame:
        errors = self.found.errors_of(gradients)
        margins = quantile(level, self.found.n_spare) * errors
        figures = {"estimate": values, "std_error": errors}
        return pd.DataFrame(figures | {"lower": values - margins, "upper": values + margins})

    def _on_correlation(self) -> str:
        r, plain = self.correlation(0.95), f"{correlation(self.found.plug_in):z.3f}"
        if math.isnan(r["estimate"]):
            return f"Their effects have no correlation to give; uncorrected, it is {plain}."
        return (
            f"The correlation of their effects is {r['estimate']:z.3f} ({r['lower']:z.3f} to "
            f"{r['upper']:z.3f}); uncorrected, {plain}."
        )

    def _on_limits(self) -> Iterator[str]:
        for name, value in zip(self.names[:2], self.found.values, strict=False):
            if value <= 0:
                yield (
                    f"The variance of {name} came out negative, so the true one is likely near 0. "
                    "It is left so, to keep it unbiased, and there is no correlation."
                )
        if abs(correlation(self.found.values)) > 1:
            yield "The correlation is beyond ±1, as its three parts are noisy. It tells little."
        if n := self.design.n_stayers:
            yield (
                f"The variance of {self._larger} is an upper bound. {n:,} of its levels meet only "
                f"one level of {self._smaller}, and any noise that all the records of such a level "
                "share counts as its effect. Such noise would make the residual too small, and "
                "pull the correlation towards 0."
            )

    def _on_losses(self) -> Iterator[str]:
        design, larger, smaller = self.design, self._larger, self._smaller
        reasons = {
            "disconnected": f"in levels of {smaller} that no moving {larger} links to the rest",
            "bridged": f"in levels of {smaller} that hang on the rest by a single link",
            "single": f"the only record of their {larger}",
        }
        if design.n_unused:
            lost = [f"{n:,} levels of {name}" for name, n in design.n_unused_levels.items() if n]
            why = "; ".join(f"{n:,} are {reasons[key]}" for key, n in design.unused.items() if n)
            share = design.n_unused / (design.n + design.n_unused)
            records = f"{design.n_unused:,} records ({share:.1%})"
            yield f"Not usable: {', '.join([records, *lost])}. Of those records, {why}."


def _beside(total: float, value: float) -> str:
    """To the fifth digit of the total, if that can be written without an exponent."""
    if not 1e-3 < total < 1e12:
        return number(value)
    return f"{value:z,.{max(4 - math.floor(math.log10(total)), 0)}f}"
