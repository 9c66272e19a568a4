"""The result of sampling."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsel.exceptions import ConvergenceWarning, OptionError, check_choice, listing
from jaxsel.results import diagnostics, intervals, learning, smooths
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.described import (
    HasChangepoint,
    HasErrorDistribution,
    HasMarginalLikelihood,
    HasPointwiseLikelihood,
    HasPosteriorPredictive,
    HasPredictiveDraws,
    HasPriorDraws,
    HasSavageDickey,
    HasUnitDraws,
    lacking,
)
from jaxsel.results.error_distribution import ErrorDistribution
from jaxsel.results.evidence import Evidence
from jaxsel.results.predictive import Predictive
from jaxsel.results.quantities import Vectors
from jaxsel.results.text import Summary, render
from jaxsel.results.uncertainty import DrawByDraw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALL_POINTWISE = 20_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """What `sample` returns: draws from a posterior.

    Attributes:
        values: the draws, of shape (chain, draw, parameter).
        settings: warmup, thin and seed of the run.
        sample_stats: diagnostics of each transition, of shape (chain, draw).
        extras: other draws, such as latent data, with leading axes (chain, draw).
        last_states: where the chains ended, for `sample(start=...)` to continue them.
    """

    values: np.ndarray
    settings: Mapping[str, int]
    sample_stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    last_states: tuple[np.ndarray, ...] = ()

    @property
    def draws(self) -> pd.DataFrame:
        """A table with a column for each parameter, and a row for each (chain, draw)."""
        rows = pd.MultiIndex.from_product(
            map(range, self.values.shape[:2]), names=["chain", "draw"]
        )
        return pd.DataFrame(self.values.reshape(len(rows), -1), rows, list(self.kinds), copy=True)

    @property
    def params(self) -> pd.Series:
        """Posterior means."""
        return pd.Series(self.values.mean(axis=(0, 1)), list(self.kinds), name="mean")

    @property
    def std_errors(self) -> pd.Series:
        """Posterior standard deviations."""
        return pd.Series(self.values.std(axis=(0, 1), ddof=1), list(self.kinds), name="sd")

    @property
    def cov(self) -> pd.DataFrame:
        """The posterior covariance matrix."""
        return self.draws.cov()

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        return diagnostics.mixing(self.values).set_axis(list(self.kinds))

    def table(self, level: float = 0.95, interval: str = "equal_tailed") -> pd.DataFrame:
        """Summaries of the posterior, and diagnostics of the chains.

        Args:
            level: the probability between `lower` and `upper`.
            interval: "equal_tailed", or "hpd" for the shortest such interval, which is that of
                highest posterior density if there is one mode.

        Returns:
            A row for each parameter, with columns `mean`, `sd`, `lower`, `median` and `upper`;
            `nse`, the numerical standard error of the mean; `ess`, the bulk effective sample size;
            `inefficiency`, the draws per effective draw; `rhat`; and `geweke`, the z-score of the
            chains' first tenth against their last half.
        """
        intervals.check_level(level)
        check_choice("interval", interval, ("equal_tailed", "hpd"))
        points = np.quantile(self.values, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=(0, 1))
        if interval == "hpd":
            points[0], points[2] = intervals.shortest_interval(np.concatenate(self.values), level)
        columns = {"mean": self.params, "sd": self.std_errors}
        columns |= dict(zip(("lower", "median", "upper"), points, strict=True))
        return pd.DataFrame(columns).join(self._mixing).rename_axis("parameter")

    def conf_int(self, level: float = 0.95, interval: str = "equal_tailed") -> pd.DataFrame:
        """The credible intervals.

        Returns:
            The columns `lower` and `upper` of `table`.
        """
        return self.table(level, interval)[["lower", "upper"]]

    def summary(self, level: float = 0.95, interval: str = "equal_tailed") -> Summary:
        """The table, with the facts of the run above it, and findings and warnings below.

        Args:
            level, interval: as for `table`.

        Returns:
            Text, which is also what printing the posterior shows.
        """
        table = self.table(level, interval)
        chains, draws, _ = self.values.shape
        run = ", ".join(f"{name} {value:,}" for name, value in self.settings.items())
        facts = self.model.facts() | {
            "Draws": f"{chains} x {draws:,} ({run})",
            "Status": self.status,
        }
        columns = {
            "mean": ("Mean", ""),
            "sd": ("Std. dev.", ""),
            "lower": (f"[{100 * level:g}% {'HPD' if interval == 'hpd' else 'cred.'}", ""),
            "upper": ("interval]", ""),
            "ess": ("ESS", ".0f"),
            "rhat": ("R-hat", ".3f"),
        }
        title = f"{self.model.title}: posterior, by method {self.method!r}"
        warnings = [doubt.message for doubt in self.doubts]
        return render(title, facts, table, columns, self.kinds, self.notes, warnings)

    def mixing_doubts(self, remedy: str) -> tuple[Caution, ...]:
        """What R-hat, ESS and divergences say against these draws."""
        table, problems = self._mixing, []
        # With few effective draws, R-hat passes 1.01 by chance; ESS speaks for those.
        limit = np.maximum(diagnostics.STRICT_RHAT, 1 + 5 * len(self.values) / table["ess"])
        apart = table["rhat"] > np.minimum(limit, 1.05)
        if apart.any():
            problems.append(
                f"The chains disagree about {listing(table.index[apart], 4)} (R-hat up to "
                f"{table['rhat'].max():.2f}): they have not converged, or sit in different modes."
            )
        few = table["ess"] < diagnostics.ENOUGH_DRAWS
        if few.any():
            problems.append(
                f"The effective sample size (ESS) is below {diagnostics.ENOUGH_DRAWS} for "
                f"{listing(table.index[few], 4)} (as low as {table['ess'].min():.0f})."
            )
        if table["ess"].isna().all():
            problems.append("The chains did not move.")
        diverged = np.mean(self.sample_stats.get("diverging", 0.0))
        if self.method == "nuts" and diverged > 0.01:
            problems.append(f"{diverged:.0%} of the NUTS transitions diverged.")
        message = " ".join([*problems, remedy])
        return (Caution("not_mixed", ConvergenceWarning, message),) if problems else ()

    def _pointwise(self) -> np.ndarray:
        if not isinstance(self.model, HasPointwiseLikelihood):
            raise lacking(self.model, "pointwise_log_likelihood")
        return self.model.pointwise_log_likelihood(self)

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """Convert the draws for ArviZ.

        Args:
            log_likelihood: whether to add each row's log-likelihood, which `arviz.loo` needs. By
                default it is added if the model has one and it is not large.

        Returns:
            The container that the installed ArviZ uses, with one variable for each label.
        """
        variables = dict(zip(self.kinds, np.moveaxis(self.values, -1, 0), strict=True))
        groups = {"posterior": diagnostics.dataset(variables)}
        if self.sample_stats:
            groups["sample_stats"] = diagnostics.dataset(self.sample_stats)
        latent = {name: x for name, x in self.extras.items() if name.startswith("latent[")}
        if latent:
            groups["latent"] = diagnostics.dataset(latent, dict.fromkeys(latent, ("row",)))
        small = self.values[..., 0].size * self.nobs <= _SMALL_POINTWISE
        if log_likelihood or (log_likelihood is None and small):
            with nullcontext() if log_likelihood else suppress(OptionError):
                rows = {"rows": self._pointwise()}
                groups["log_likelihood"] = diagnostics.dataset(rows, {"rows": ("row",)})
        return diagnostics.container(groups)

    def uncertainty(self) -> DrawByDraw:
        count = self.values[..., 0].size
        names = [name for name in self.model.vector_extras if name in self.extras]
        extras = {name: self.extras[name].reshape(count, -1) for name in names}
        return DrawByDraw(Vectors(self.kinds, self.values.reshape(count, -1), extras))

    def with_records(self, labels: Sequence[str], records: np.ndarray) -> Self:
        values = records.T.reshape(*self.values.shape[:2], -1)
        kinds = dict.fromkeys(labels, "derived")
        return replace(
            self, kinds=kinds, values=values, notes=(), grid=None, extras={}, last_states=()
        )

    def log_marginal_likelihood(self, method: str | None = None, seed: int = 0) -> Evidence:
        """The log marginal likelihood.

        Args:
            method: "bridge", "chib" or "chib_jeliazkov"; by default the best that the model has.
            seed: for the extra draws that the estimate needs.

        Returns:
            An `Evidence`, with its `value` and numerical `std_error`.
        """
        if not isinstance(self.model, HasMarginalLikelihood):
            raise lacking(self.model, "log_marginal_likelihood")
        return self.model.log_marginal_likelihood(self, method, seed)

    def savage_dickey(self, seed: int = 0) -> Evidence:
        """The log Bayes factor of rho = 0 against this model.

        Returns:
            An `Evidence`, whose `value` is positive if the data favour rho = 0.
        """
        if not isinstance(self.model, HasSavageDickey):
            raise lacking(self.model, "savage_dickey")
        return self.model.savage_dickey(self, seed)

    def identification(self, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """Compare each parameter's posterior with its prior, and warn where they are close.

        Returns:
            A row for each parameter: the prior's interval, `prior_lower` and `prior_upper`; the
            posterior's, `lower` and `upper`; `overlap`, the area that the two densities share; and
            `unmoved`, whether that is above two thirds.
        """
        if not isinstance(self.model, HasPriorDraws):
            raise lacking(self.model, "identification")
        intervals.check_level(level)
        prior = self.model.prior_draws(self, learning.PRIOR_DRAWS, seed)
        return learning.prior_against_posterior(prior, self.draws, level)

    def error_distribution(self) -> ErrorDistribution:
        """The estimated distribution of `Mixture` or `DirichletProcess` errors.

        Returns:
            An `ErrorDistribution`, with its components, dependence and density.
        """
        if not isinstance(self.model, HasErrorDistribution):
            raise lacking(self.model, "error_distribution")
        return self.model.error_distribution(self)

    def predictive_draws(self, new: object, seed: int = 0) -> pd.DataFrame:
        """For `Linear`, draw new responses at the covariates in the table `new`.

        Returns:
            A row for each draw, and a column for each row of `new`.
        """
        if not isinstance(self.model, HasPredictiveDraws):
            raise lacking(self.model, "predictive_draws")
        return self.model.predictive_draws(self, new, seed)

    def unit_draws(self) -> pd.DataFrame:
        """The draws of each group's coefficients in `Hierarchical`, or effects in `PanelHeckman`.

        Returns:
            A row for each draw, and a column for each (term, group), or (equation, group).
        """
        if not isinstance(self.model, HasUnitDraws):
            raise lacking(self.model, "unit_draws")
        return self.model.unit_draws(self)

    def changepoint_probabilities(self) -> pd.Series:
        """The exact posterior distribution of the changepoint.

        Returns:
            A probability for each time at which the first regime may end.
        """
        if not isinstance(self.model, HasChangepoint):
            raise lacking(self.model, "changepoint_probabilities")
        return self.model.changepoint_probabilities(self)

    def smooth(
        self, label: str, at: ArrayLike | None = None, level: float = 0.95, centered: bool = False
    ) -> pd.DataFrame:
        """The posterior of a smooth term.

        Args:
            label: the equation and the term, such as `"outcome[s(age)]"`.
            at: values of its covariate; by default the design points.
            level: the probability of the pointwise credible band.
            centered: make it average zero over the rows, in place of zero at the first point.

        Returns:
            A row for each value, with columns `mean`, `sd`, `lower` and `upper`.
        """
        return smooths.find_terms(self.model, self.extras, [label])[0].table(at, level, centered)

    def plot_smooths(
        self, labels: Sequence[str] | None = None, level: float = 0.95, centered: bool = False
    ) -> list["Axes"]:
        """Plot each smooth term with its credible band. The arguments are as for `smooth`.

        Returns:
            The matplotlib axes, one for each term.
        """
        return smooths.plot_smooths(
            smooths.find_terms(self.model, self.extras, labels), level, centered
        )

    def posterior_predictive(self, draws: int = 200, seed: int = 0) -> Predictive:
        """Simulate data sets from evenly spaced draws, at the observed covariates.

        Returns:
            A `Predictive` of `draws` data sets.
        """
        if not isinstance(self.model, HasPosteriorPredictive):
            raise lacking(self.model, "posterior_predictive")
        return self.model.posterior_predictive(self, draws, seed)
