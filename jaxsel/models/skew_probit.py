"""A binary response with a skewed link."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel import priors
from jaxsel.data.identification import separating_columns, separation_cause
from jaxsel.data.perfect import Limit, find_limit
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.data.weights import ByRow
from jaxsel.families import skew_probit
from jaxsel.mcmc.prior import COEFFICIENT_SPREAD
from jaxsel.models.base import Table
from jaxsel.models.family.model import FamilyModel, Setup, coefficient_kinds, default_prior
from jaxsel.models.family.regression import stated_normal
from jaxsel.models.predictors.reading import Outcome
from jaxsel.problem import Problem
from jaxsel.results.base import Result
from jaxsel.results.parts import Regressors
from jaxsel.results.prediction import Prediction

_CERTAIN = 100.0  # An index beyond which the probability is zero or one, to rounding.


def _probability(indices: Array, scalars: Array) -> Array:
    index = jnp.clip(indices[0], -_CERTAIN, _CERTAIN)
    return jnp.exp(skew_probit.log_probability(index, scalars[0], 1.0))


class SkewProbit(FamilyModel):
    """A binary response that is one if x'b plus a skew-normal error is positive.

    The error has mean zero and variance one, so the coefficients are on the scale of a probit's.
    Its `skewness` lies between -0.995 and 0.995, and zero gives the probit.

    Args:
        formula: `response ~ regressors`. The response is 0/1, boolean, yes/no or a comparison.
        prior: a `Prior` with `Normal` coefficients. The skewness is uniform.
        data, weights, weight_type: as for `System`.
    """

    title, effect = "Skew-probit regression", "a skewed link"

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        prior: priors.Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    def set_up(self, rows: Source) -> Setup:
        matrix, to_user, columns = rows.regressors(self.formula, "outcome", takes_offset=True)
        sides = 2 * rows.binary(self.response) - 1
        rows.require(sides.min() < sides.max(), f"{self.response.text!r} is the same on every row")
        data = skew_probit.SkewProbitData(matrix, rows.offset(self.formula), sides, rows.weights)
        kinds = coefficient_kinds("outcome", columns) | {"skewness": "rho"}
        return Setup(skew_probit.SkewProbit(), data, kinds, to_user=to_user)

    def prior_words(self) -> dict[str, str]:
        return {
            "coefficients": f"normal, with sd {COEFFICIENT_SPREAD:g} on orthogonalised regressors",
            "skewness": "uniform",
        }

    def engine_prior(self, setup: Setup) -> tuple:
        self.prior.check_kinds(coefficients=(priors.Normal,))
        (weak,) = default_prior(setup.family, setup.data)
        stated = stated_normal(self.prior.coefficients, weak, setup.kinds, setup.to_user)
        return skew_probit.SkewProbitPrior(stated)

    def separation(self) -> list[str]:
        data, names = self.setup.data, self.rows.encodings["outcome"].columns
        columns = separating_columns(data.regressors, data.sides, self.setup.to_user, names)
        return [separation_cause("outcome", columns)] if columns else []

    def limits(self, held: Collection[str]) -> dict[str, Limit]:
        rows, sides = self.rows, self.setup.data.sides
        ends = f"{self.response.text} is always 0", f"{self.response.text} is always 1"
        encoding, everywhere = rows.encodings["outcome"], np.ones(len(rows), bool)
        limit = find_limit(
            "outcome", encoding, rows.frame, rows.source, everywhere, sides, ends, held
        )
        return {} if limit is None else {"outcome": limit}

    def limit_problem(self, source: TableSource) -> Problem:
        problem = self.problem(source)
        sides = problem.data.sides * ~source.limits["outcome"].settled
        return replace(problem, data=problem.data._replace(sides=sides))

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        return [
            f"skewness is at its boundary, {values['skewness']:.2f}. The standard errors treat it "
            "as fixed there. Binary data say little about skewness: sample() shows its "
            "uncertainty."
        ]

    def density_rows(self) -> dict[str, np.ndarray]:
        return {}

    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        encoding = self.rows.encodings["outcome"]
        outcome = Outcome([encoding], self.rows.frame)
        limited = [Regressors.named(0, encoding, "outcome", (-1, 1))]
        found = {
            kind: outcome.prediction(kind, limited, _probability, ["skewness"], (0, 1))
            for kind in ("mean", "probability")
        }
        latent = outcome.prediction("latent", [Regressors.named(0, encoding, "outcome")])
        return found | {"latent": latent}
