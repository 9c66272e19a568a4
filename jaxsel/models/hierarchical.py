"""Linear models with random intercepts and slopes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.exceptions import OptionError, listing
from jaxsel.families import hierarchical
from jaxsel.mcmc.driver import Kernel
from jaxsel.models.family.model import (
    FamilyModel,
    Setup,
    coefficient_kinds,
    default_prior,
    named_column,
    plain_formula,
    spread_kinds,
)
from jaxsel.models.family.regression import (
    regression,
    stated_covariance,
    stated_normal,
    stated_variance,
)
from jaxsel.models.predictors.hierarchical import hierarchical_predictors
from jaxsel.models.system.prior import COEFFICIENT_WORDS, VARIANCE_WORDS
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Predictor

MOST_RANDOM_TERMS = 8


class Hierarchical(FamilyModel):
    """A regression in which some coefficients vary between groups, around their common mean.

    Args:
        formula: `response ~ regressors`, for the common coefficients.
        data: a pandas or polars table, or a dict of columns. Groups may be of any sizes.
        group: the column that names each row's group.
        random: `~ regressors` whose coefficients vary; by default the intercept alone.
        prior: a `Prior` with `Normal` coefficients, an `InverseGamma` covariance for the rows'
            errors, and an `InverseWishart` for the `random` coefficients.
    """

    title = "Hierarchical linear model"
    sampling_methods = ("auto", "gibbs")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        group: str,
        random: str = "~ 1",
        prior: priors.Prior | None = None,
    ) -> None:
        self._build(locals())

    @property
    def _group(self) -> Expression:
        return named_column("group", self.arguments["group"])

    @property
    def _random(self) -> Any:
        return plain_formula(self.arguments["random"], response=False)

    def expressions(self) -> list[Expression]:
        return [*super().expressions(), *self._random.factors, self._group]

    def set_up(self, rows: Any) -> Setup:
        fixed, columns, response = regression(rows, self.formula)
        white, transform, terms = rows.regressors(self._random, "random")
        if len(terms) > MOST_RANDOM_TERMS:
            raise OptionError(f"random= has {len(terms)} terms; the limit is {MOST_RANDOM_TERMS}.")
        groups, levels = rows.categories(self._group)
        rows.require(
            len(terms) < len(levels) < len(rows),
            f"{self._group.text!r} makes {len(levels):,} groups of {len(rows):,} rows. There must "
            "be more groups than random terms, and some group of several rows",
        )
        random = np.linalg.inv(transform).T @ white
        data = hierarchical.HierarchicalData(fixed, random, groups, response, np.ones(len(levels)))  # type: ignore[arg-type]
        kinds = coefficient_kinds("outcome", columns) | {"sigma": "sigma"} | spread_kinds(terms)
        return Setup(hierarchical.Hierarchical(), data, kinds, levels)

    def prior_words(self) -> dict[str, str]:
        return {
            "coefficients": COEFFICIENT_WORDS,
            "covariance": VARIANCE_WORDS,
            "random": f"inverse Wishart(terms + 1, {hierarchical.RANDOM_SCALE:g} x that variance "
            "on orthogonalised terms)",
        }

    def engine_prior(self, setup: Setup) -> Any:
        prior, data = self.prior, setup.data
        prior.check_kinds(
            coefficients=(priors.Normal,),
            covariance=(priors.InverseGamma,),
            random=(priors.InverseWishart,),
        )
        coefficients, variance, random = default_prior(setup.family, data)
        coefficients = stated_normal(
            prior.coefficients, coefficients, setup.kinds, data.fixed.to_user
        )
        return hierarchical.HierarchicalPrior(
            coefficients,
            stated_variance(prior.covariance, variance),
            stated_covariance(prior.random, random),
        )

    def kernel(self, method: str, family: Any) -> Kernel:
        return hierarchical.Blocked(family)

    def stored_width(self, setup: Setup) -> int:
        return len(setup.kinds) + len(setup.data.random) * len(setup.levels)

    def unit_of_row(self) -> np.ndarray:
        return self.setup.data.groups

    def boundary_words(self, values: Mapping[str, float], free: np.ndarray) -> str:
        terms, causes = self.rows.encodings["random"].columns, []
        for j in np.flatnonzero(~free[-len(terms) :]):
            if values[f"sigma[{terms[j]}]"] == 0:
                causes.append(f"sigma[{terms[j]}] is zero: it does not vary between groups")
            else:
                causes.append(
                    f"each group's effect of {terms[j]!r} is an exact linear function of its "
                    f"effects of {listing(terms[:j])}"
                )
        return (
            "The covariance of the random coefficients is at its boundary, as "
            f"{'; and '.join(causes)}. Use fewer random terms, or sample()"
        )

    def facts(self) -> dict[str, str]:
        sizes = np.bincount(self.unit_of_row())
        words = f"{len(sizes):,} by {self._group.text}, of {sizes.min():,} to {sizes.max():,} rows"
        return super().facts() | {"Groups": words}

    @property
    def vector_extras(self) -> list[str]:
        return ["effects"]

    def unit_draws(self, posterior: Posterior) -> pd.DataFrame:
        if "effects" not in posterior.extras:
            raise OptionError("This needs the result of the model itself, not a derived one.")
        terms, common = self.rows.encodings["random"].columns, posterior.draws
        centres = common.reindex(columns=[f"outcome[{term}]" for term in terms], fill_value=0.0)
        values = np.concatenate(posterior.extras["effects"]) + centres.to_numpy()[..., None]
        columns = pd.MultiIndex.from_product(
            [terms, self.setup.levels], names=["term", self._group.text]
        )
        return pd.DataFrame(values.reshape(len(common), -1), common.index, columns)

    def predictors(self, result: Any, category: Any) -> dict[str, Predictor]:
        return hierarchical_predictors(
            self.rows.encodings, self.rows.frame, self._group, self.setup.levels, result
        )
