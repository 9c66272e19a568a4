"""A regression with one changepoint."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import softmax

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.exceptions import check_choice
from jaxsel.families import changepoint, linear
from jaxsel.families.conjugate import Exact
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.prior import COEFFICIENT_SPREAD, NormalPrior
from jaxsel.models.base import check_count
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
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Predictor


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
        data: Any,
        *,
        time: str,
        kind: str = "jump",
        shortest: int = 3,
        prior: priors.Prior | None = None,
    ) -> None:
        self._build(locals())

    @property
    def _time(self) -> Expression:
        return named_column("time", self.arguments["time"])

    def expressions(self) -> list[Expression]:
        return [*super().expressions(), self._time]

    def set_up(self, rows: Any) -> Setup:
        check_choice("kind", self.arguments["kind"], ("jump", "kink"))
        shortest = check_count("shortest", self.arguments["shortest"], 1)
        family = changepoint.Changepoint(self.arguments["kind"] == "kink", shortest)
        regressors, columns, response = regression(rows, self.formula)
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
        data = changepoint.ChangepointData(regressors, time, response, np.ones(len(rows)))  # type: ignore[arg-type]
        return Setup(family, data, kinds | {"sigma": "sigma", "changepoint": "cutpoint"})

    def prior_words(self) -> dict[str, str]:
        return {
            "coefficients": COEFFICIENT_WORDS + ", and in proportion to sigma",
            "covariance": VARIANCE_WORDS,
            "changepoint": "uniform",
        }

    def engine_prior(self, setup: Setup) -> Any:
        self.prior.check_kinds(coefficients=(priors.Conjugate,), covariance=(priors.InverseGamma,))
        regressors, time, response, weight = setup.data
        pooled = linear.LinearData(regressors, None, response, weight)
        first, variance, _ = default_prior(linear.Linear(), pooled)
        second, units = first, regressors.to_user
        if setup.family.kink:
            precision = time.var() / (COEFFICIENT_SPREAD**2 * response.var())
            second, units = NormalPrior(jnp.zeros(1), jnp.full((1, 1), precision)), np.eye(1)
        weak = NormalPrior(
            jnp.append(first.mean, second.mean),
            linalg.block_diagonal(first.precision, second.precision),
        )
        return conjugate_prior(
            self.prior, weak, variance, setup.kinds, block_diag(regressors.to_user, units)
        )

    def kernel(self, method: str, family: Any) -> Kernel:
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

    def predictors(self, result: Any, category: Any) -> dict[str, Predictor]:
        kink = self.arguments["kind"] == "kink"
        return changepoint_predictors(self.rows.encodings, self.rows.frame, self._time, kink)
