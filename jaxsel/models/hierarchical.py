"""Linear models with random intercepts and slopes."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import Formula
from jaxsel.data.source import Source
from jaxsel.exceptions import OptionError, listing
from jaxsel.families import hierarchical
from jaxsel.families.base import Family
from jaxsel.mcmc.driver import Kernel
from jaxsel.models.base import Table
from jaxsel.models.family.model import (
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
from jaxsel.models.family.shifted import ShiftedRegression
from jaxsel.models.group_effects import GroupEffects, predicted_effects
from jaxsel.models.predictors.hierarchical import hierarchical_in_levels, hierarchical_predictors
from jaxsel.models.predictors.levels import check_mean_of_outcome
from jaxsel.models.system.prior import COEFFICIENT_WORDS, VARIANCE_WORDS
from jaxsel.numerics import linalg
from jaxsel.results.base import Result
from jaxsel.results.described import needs_original_result
from jaxsel.results.intervals import wald_interval
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction

MOST_RANDOM_TERMS = 8


class Hierarchical(ShiftedRegression):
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
        data: Table,
        *,
        group: str,
        random: str = "~ 1",
        prior: priors.Prior | None = None,
    ) -> None:
        super().__init__(data)

    @property
    def _group(self) -> Expression:
        return named_column("group", self.arguments["group"])

    @property
    def _random(self) -> Formula:
        return plain_formula(self.arguments["random"], response=False)

    def expressions(self) -> list[Expression]:
        return [*super().expressions(), *self._random.factors, self._group]

    def set_up(self, rows: Source) -> Setup:
        (fixed, to_user, columns), response = regression(rows, self.formula, takes_offset=True)
        white, transform, terms = rows.regressors(self._random, "random")
        if len(terms) > MOST_RANDOM_TERMS:
            raise OptionError(f"random= has {len(terms)} terms; the limit is {MOST_RANDOM_TERMS}.")
        groups, levels = rows.categories(self._group)
        rows.require(
            len(terms) < len(levels) < len(rows),
            f"{self._group.text!r} makes {len(levels):,} groups of {len(rows):,} rows. There must "
            "be more groups than random terms, and at least one group with several rows",
        )
        random = linalg.solve(transform.T, white)
        data = hierarchical.HierarchicalData(fixed, random, groups, response, np.ones(len(levels)))  # type: ignore[arg-type]
        kinds = coefficient_kinds("outcome", columns) | {"sigma": "sigma"} | spread_kinds(terms)
        return Setup(hierarchical.Hierarchical(), data, kinds, levels, to_user, groups)

    def prior_words(self) -> dict[str, str]:
        return {
            "coefficients": COEFFICIENT_WORDS,
            "covariance": VARIANCE_WORDS,
            "random": f"inverse Wishart(terms + 1, {hierarchical.RANDOM_SCALE:g} times the "
            "residual variance, on orthogonalised terms)",
        }

    def engine_prior(self, setup: Setup) -> tuple:
        prior, data = self.prior, setup.data
        prior.check_kinds(
            coefficients=(priors.Normal,),
            covariance=(priors.InverseGamma,),
            random=(priors.InverseWishart,),
        )
        coefficients, variance, random = default_prior(setup.family, data)
        coefficients = stated_normal(prior.coefficients, coefficients, setup.kinds, setup.to_user)
        return hierarchical.HierarchicalPrior(
            coefficients,
            stated_variance(prior.covariance, variance),
            stated_covariance(prior.random, random),
        )

    def kernel(self, method: str, family: Family) -> Kernel:
        return hierarchical.Blocked(family)

    def stored_width(self, setup: Setup) -> int:
        return len(setup.kinds) + len(setup.data.random) * len(setup.levels)

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        terms, causes = self.rows.encodings["random"].columns, []
        for j in np.flatnonzero(stopped[-len(terms) :]):
            if values[f"sigma[{terms[j]}]"] == 0:
                causes.append(f"sigma[{terms[j]}] is zero: it does not vary between groups")
            else:
                causes.append(
                    f"each group's effect of {terms[j]!r} is an exact linear function of its "
                    f"effects of {listing(terms[:j])}"
                )
        return [
            "The covariance of the random coefficients is at its boundary, as "
            f"{'; and '.join(causes)}. Use fewer random terms, or sample(). The standard errors "
            "treat it as fixed there."
        ]

    def facts(self) -> dict[str, str]:
        sizes = np.bincount(self.unit_of_row())
        words = f"{len(sizes):,} by {self._group.text}, of {sizes.min():,} to {sizes.max():,} rows"
        return super().facts() | {"Groups": words}

    @property
    def vector_extras(self) -> list[str]:
        return ["effects"]

    def unit_draws(self, posterior: Posterior) -> pd.DataFrame:
        if "effects" not in posterior.extras:
            raise needs_original_result()
        terms, common = self.rows.encodings["random"].columns, posterior.draws
        centres = common.reindex(columns=[f"outcome[{term}]" for term in terms], fill_value=0.0)
        values = np.concatenate(posterior.extras["effects"]) + centres.to_numpy()[..., None]
        return pd.DataFrame(values.reshape(len(common), -1), common.index, self._effect_names)

    @property
    def _effect_names(self) -> pd.MultiIndex:
        names = [self.rows.encodings["random"].columns, self.setup.levels]
        return pd.MultiIndex.from_product(names, names=["term", self._group.text])

    def _effects(self, fit: Result) -> GroupEffects:
        if "sigma" not in fit.kinds:
            raise needs_original_result()
        return predicted_effects(self.posed, fit, self.rows.encodings["random"].columns)

    def group_effects(self, fit: Result, level: float) -> pd.DataFrame:
        """See `Fit.group_effects`."""
        estimates, errors = map(np.ravel, self._effects(fit))
        lower, upper = wald_interval("coefficient", estimates, errors, level)
        columns = {"estimate": estimates, "std_error": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self._effect_names)

    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        effects = None
        if not isinstance(result, Posterior):
            effects = cache(lambda: self._effects(result).estimates)
        return hierarchical_predictors(
            self.rows.encodings, self.rows.frame, self._group, self.setup.levels, effects
        )

    def level_predictor(self, result: Result, kind: str, equation: str | None) -> Prediction:
        check_mean_of_outcome(self.response, kind, equation)
        return hierarchical_in_levels(self.rows.encodings, self.rows.frame)
