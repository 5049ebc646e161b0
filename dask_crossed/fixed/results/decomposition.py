"""The result of `decompose`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import pandas as pd

from dask_crossed.errors import check_choice
from dask_crossed.fixed.results import plots
from dask_crossed.fixed.results.components import (
    Components,
    DecompositionDesign,
    Probing,
    correlation,
)
from dask_crossed.fixed.results.model import FixedFit
from dask_crossed.fixed.results.splitting import Splitting
from dask_crossed.intervals import check_level
from dask_crossed.report.content import plain
from dask_crossed.store.codec import encode
from dask_crossed.store.folders import Contents
from dask_crossed.store.storable import Storable

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Decomposition(Storable):
    """The variance of a response, split between two groups whose levels may choose each other.

    Made by `decompose` and `load`. The components are those of the levels in the data, over the
    records that could be used. Their errors take those levels, and who meets whom, as given.
    """

    def __init__(self, found: Components, regression: FixedFit) -> None:
        self._regression, self._splitting = regression, Splitting(found, regression._inference)

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._regression.formula

    @property
    def components(self) -> pd.Series:
        """The variances of the two groups' effects, their `covariance` and the `residual`."""
        return self._splitting.components(0.95)["estimate"].rename("component")

    @property
    def plug_in(self) -> pd.Series:
        """The same of the estimated effects, whose noise makes the variances too large."""
        return pd.Series(
            self._splitting.found.plug_in, self._splitting.names, name="plug_in", copy=True
        )

    @property
    def correlation(self) -> float:
        """That of the two groups' effects, by the `components`. NaN unless both vary."""
        return correlation(self._splitting.found.values)

    @property
    def regression(self) -> FixedFit:
        """The fit of the whole formula to the records that were used, with its effects."""
        return self._regression

    @property
    def design(self) -> DecompositionDesign:
        """The counts of records, levels and movers, and of what could not be used."""
        return self._splitting.design

    @property
    def convergence(self) -> Probing:
        """Whether the solver converged, how many probes it took, and their Monte Carlo error."""
        return self._splitting.found.convergence

    def std_errors(self) -> pd.Series:
        """Estimate the components' standard errors, which include the Monte Carlo error.

        Returns
        -------
        pandas.Series
        """
        return self._splitting.components(0.95)["std_error"]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Give confidence intervals for the components. They are symmetric, and may reach below 0.

        Parameters
        ----------
        level : float
            The coverage aimed at.

        Returns
        -------
        pandas.DataFrame
            With `lower` and `upper`.
        """
        return self._splitting.components(check_level(level))[["lower", "upper"]]

    def shares(self, level: float = 0.95) -> pd.DataFrame:
        """Give each component's share of the variance. The covariance counts twice.

        Parameters
        ----------
        level : float
            The coverage aimed at.

        Returns
        -------
        pandas.DataFrame
            With `estimate, std_error, lower, upper`.
        """
        return self._splitting.shares(check_level(level))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Gather the components and the correlation in one table.

        Parameters
        ----------
        level : float
            The coverage aimed at.

        Returns
        -------
        pandas.DataFrame
            With `term, estimate, std_error, lower, upper, plug_in`, and `share, share_lower,
            share_upper`.
        """
        return self._splitting.tidy(check_level(level))

    def summary(self) -> str:
        """Describe the decomposition for people.

        Returns
        -------
        str
            Text that a notebook shows as HTML.
        """
        return self._splitting.summary()

    def to_dict(self) -> dict[str, Any]:
        """Gather the figures and notes as values that JSON can hold.

        Returns
        -------
        dict
        """
        values = {
            "formula": self.formula,
            "components": self.components.to_dict(),
            "plug_in": self.plug_in.to_dict(),
            "correlation": self.correlation,
            "std_errors": self.std_errors().to_dict(),
            "intervals": self.conf_int().to_dict("index"),
            "shares": self.shares()["estimate"].to_dict(),
            "share_intervals": self.shares()[["lower", "upper"]].to_dict("index"),
            "coefficients": self._regression.coefficients.to_dict(),
            "design": asdict(self.design),
            "convergence": asdict(self.convergence),
            "notes": self._splitting.notes(),
        }
        return {name: plain(value) for name, value in values.items()}

    def plot(self, kind: str = "both", *, ax: "Axes | Sequence[Axes] | None" = None) -> "Figure":
        """Draw the shares, and who meets whom. Needs the extra ``plot``.

        Parameters
        ----------
        kind : {"both", "shares", "sorting"}
            "shares" has their intervals, beside the uncorrected ones. "sorting" has the cloud of
            the two groups' estimated effects, and the ellipse that is left without their noise.
        ax : matplotlib.axes.Axes or two of them, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind", kind, ("both", "shares", "sorting"))
        return plots.decomposition_plot(self._splitting, kind, ax)

    def _contents(self) -> Contents:
        contents = self._regression._contents()
        own = {"kind": "decomposition", "components": encode(self._splitting.found, 4)}
        return contents._replace(model=contents.model | own)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self._splitting.summary()._repr_html_()
