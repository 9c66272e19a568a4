"""A regression with one changepoint."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import softmax

from jaxsel import priors
from jaxsel.data import times
from jaxsel.data.expressions import Expression
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.exceptions import check_choice, check_count
from jaxsel.families import changepoint, linear
from jaxsel.families.base import Family
from jaxsel.families.conjugate import Exact
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.prior import COEFFICIENT_SPREAD, NormalPrior
from jaxsel.models.base import Table
from jaxsel.models.family.draws import log_evidences
from jaxsel.models.family.model import (
    FamilyModel,
    Setup,
    coefficient_kinds,
    default_prior,
    named_column,
)
from jaxsel.models.family.regression import conjugate_prior, regression
from jaxsel.models.predictors.changepoint import changepoint_predictors, clock_of
from jaxsel.models.predictors.levels import check_mean_of_outcome, lognormal
from jaxsel.models.system.prior import COEFFICIENT_WORDS, VARIANCE_WORDS
from jaxsel.numerics import linalg
from jaxsel.results.base import Result
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction


class Changepoint(FamilyModel):
    """A regression that changes once, at an unknown time. Its draws are exact.

    `changepoint` is the last time of the first regime. The model assumes that there is one: to ask
    whether there is, compare its marginal likelihood with that of `Linear`.

    Args:
        formula: `response ~ regressors`.
        data: a pandas or polars table, or a dict of columns, in any order of time.
        time: the column that holds the time: numbers, dates or periods. For dates `changepoint`
            counts days from the earliest, and the summary gives it as a date.
        kind: "jump", in which every coefficient changes, or "kink", in which the line stays
            continuous and its slope in time changes.
        shortest: the smallest number of rows in a regime.
        prior: a `Prior` with `Conjugate` coefficients and an `InverseGamma` covariance.
    """

    title = "Changepoint regression"
    sampling_methods, smooth = ("auto",), False

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        time: str,
        kind: str = "jump",
        shortest: int = 3,
        prior: priors.Prior | None = None,
    ) -> None:
        super().__init__(data)

    @property
    def _time(self) -> Expression:
        return named_column("time", self.arguments["time"])

    def expressions(self) -> list[Expression]:
        return [*super().expressions(), self._time]

    def _times(self, rows: Source) -> Array:
        if isinstance(rows, TableSource) and (clock := clock_of(rows.frame[self._time.text])):
            return clock.elapsed(rows.frame)  # type: ignore[return-value]
        return rows.numbers(self._time)

    def set_up(self, rows: Source) -> Setup:
        check_choice("kind", self.arguments["kind"], ("jump", "kink"))
        shortest = check_count("shortest", self.arguments["shortest"], 1)
        family = changepoint.Changepoint(self.arguments["kind"] == "kink", shortest)
        (regressors, own, columns), response = regression(rows, self.formula)
        time = self._times(rows)
        ends = rows.array_module.sort(time)
        rows.require(
            len(rows) >= 2 * shortest and ends[shortest - 1] < ends[-shortest],
            f"No time splits the data into two regimes of at least {shortest} rows",
        )
        if family.kink:
            kinds = coefficient_kinds("outcome", columns) | {"slope_change": "coefficient"}
        else:
            kinds = coefficient_kinds("before", columns) | coefficient_kinds("after", columns)
        data = changepoint.ChangepointData(regressors, time, response, rows.weights)
        to_user = linalg.block_diagonal(own, np.eye(1) if family.kink else own)  # type: ignore[arg-type]
        kinds |= {"sigma": "sigma", "changepoint": "cutpoint"}
        return Setup(family, data, kinds, to_user=to_user)

    def prior_words(self) -> dict[str, str]:
        return {
            "coefficients": COEFFICIENT_WORDS + ", and scaled by sigma",
            "covariance": VARIANCE_WORDS,
            "changepoint": "uniform",
        }

    def engine_prior(self, setup: Setup) -> tuple:
        self.prior.check_kinds(coefficients=(priors.Conjugate,), covariance=(priors.InverseGamma,))
        regressors, time, response, weight = setup.data
        pooled = linear.LinearData(regressors, None, response, weight)
        first, variance, _ = default_prior(linear.Linear(), pooled)
        second = first
        if setup.family.kink:
            precision = time.var() / (COEFFICIENT_SPREAD**2 * response.var())
            second = NormalPrior(jnp.zeros(1), jnp.full((1, 1), precision))
        weak = NormalPrior(
            jnp.append(first.mean, second.mean),
            linalg.block_diagonal(first.precision, second.precision),
        )
        return conjugate_prior(self.prior, weak, variance, setup.kinds, setup.to_user)

    def kernel(self, method: str, family: Family) -> Kernel:
        return Exact(family)

    def changepoint_probabilities(self, posterior: Posterior) -> pd.Series:
        evidences = log_evidences(self)
        frame, name = self.rows.frame, self._time.text
        clock = clock_of(frame[name])
        ends = clock.read(frame).sort_values() if clock else np.sort(self.setup.data.time)
        chances = pd.Series(softmax(evidences), pd.Index(ends, name=name), name="probability")
        return chances[evidences > -np.inf]

    def findings(self, posterior: Posterior) -> list[str]:
        chances = self.changepoint_probabilities(posterior)
        clock = clock_of(self.rows.frame[self._time.text])
        likeliest = times.printed(chances.idxmax()) if clock else f"{chances.idxmax():g}"
        found = [
            f"The first regime most probably ends at {likeliest}, with probability "
            f"{chances.max():.3f}. The draws are exact and independent."
        ]
        if clock:
            places = chances.cumsum().searchsorted([0.025, 0.5, 0.975])
            lower, median, upper = map(times.printed, chances.index[places])
            found.append(
                f"The changepoint's median is {median}, and its 95% interval is {lower} to "
                f"{upper}. In the table, time is in {times.unit(clock.dtype)}s since "
                f"{times.printed(clock.origin)}."
            )
        return found

    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        kink = self.arguments["kind"] == "kink"
        return changepoint_predictors(self.rows.encodings, self.rows.frame, self._time, kink)

    def level_predictor(self, result: Result, kind: str, equation: str | None) -> Prediction:
        check_mean_of_outcome(self.response, kind, equation)
        return lognormal(self.predictors(result, None)["mean"])
