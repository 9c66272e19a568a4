"""A regression with one changepoint."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.data.source import Source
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
from jaxsel.models.predictors.changepoint import changepoint_predictors
from jaxsel.models.system.prior import COEFFICIENT_WORDS, VARIANCE_WORDS
from jaxsel.numerics import linalg
from jaxsel.results.base import Result
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction


class Changepoint(FamilyModel):
    """A regression that changes once, at an unknown time. Its draws are exact.

    `changepoint` is the last time of the first regime. The model assumes that there is one: to
    ask whether there is, compare its marginal likelihood with that of `Linear`.

    Args:
        formula: `response ~ regressors`.
        data: a pandas or polars table, or a dict of columns, in any order of time.
        time: the column that holds the time.
        kind: "jump", in which every coefficient changes, or "kink", in which the line stays
            continuous and its slope in time changes.
        shortest: the fewest rows in a regime.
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

    def set_up(self, rows: Source) -> Setup:
        check_choice("kind", self.arguments["kind"], ("jump", "kink"))
        shortest = check_count("shortest", self.arguments["shortest"], 1)
        family = changepoint.Changepoint(self.arguments["kind"] == "kink", shortest)
        (regressors, own, columns), response = regression(rows, self.formula)
        time = rows.numbers(self._time)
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
            "coefficients": COEFFICIENT_WORDS + ", and in proportion to sigma",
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
        times = pd.Index(np.sort(self.setup.data.time), name=self.arguments["time"])
        return pd.Series(softmax(evidences), times, name="probability")[evidences > -np.inf]

    def findings(self, posterior: Posterior) -> list[str]:
        chances = self.changepoint_probabilities(posterior)
        return [
            f"The first regime most probably ends at {chances.idxmax():g}, with probability "
            f"{chances.max():.3f}. The draws are exact and independent."
        ]

    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        kink = self.arguments["kind"] == "kink"
        return changepoint_predictors(self.rows.encodings, self.rows.frame, self._time, kink)
