"""A choice among unordered alternatives."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.data.frames import as_frame
from jaxsel.data.identification import separating_columns
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.estimators.evidence import engine_values, simulated_evidence
from jaxsel.exceptions import IdentificationWarning, OptionError, listing
from jaxsel.families import multinomial
from jaxsel.families.base import Family
from jaxsel.families.choice_likelihood import ChoiceLikelihood
from jaxsel.families.choice_posterior import ChoicePaths, points_at
from jaxsel.mcmc.driver import Kernel
from jaxsel.mcmc.ghk import Ghk
from jaxsel.mcmc.prior import COEFFICIENT_SPREAD
from jaxsel.models.base import NO_DATA, Table, separation_cause
from jaxsel.models.family.model import (
    FamilyModel,
    Setup,
    coefficient_kinds,
    default_prior,
    named_column,
    spread_kinds,
)
from jaxsel.models.family.regression import stated_covariance, stated_normal
from jaxsel.models.predictors.multinomial import choice_predictors
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import Values
from jaxsel.problem import Problem
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.evidence import Evidence
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Prediction

MOST_ALTERNATIVES = 12
#: The moves' code grows with the cube of the alternatives, and so does the wait for it to compile.
_MOST_FOR_GHK_MOVES = 6


class MultinomialProbit(FamilyModel):
    """The choice of the alternative with the highest utility, whose errors are jointly normal.

    The data have one row for each choice made. Utilities are differences from that of the first
    alternative, divided by the standard deviation of the second alternative's error.

    Args:
        formula: `choice ~ covariates of the person`, which get a coefficient per alternative.
        data: a pandas or polars table, or a dict of columns.
        by_alternative: covariates of the alternatives, with one coefficient each. It maps each name
            to a pattern such as "cost_{}", or to a dict from each alternative to its column.
        levels: the alternatives, the base first; by default in sorted order.
        prior: a `Prior` with `Normal` coefficients and an `InverseWishart` covariance. Both are on
            the scale before that division, where the sampler works.
    """

    title = "Multinomial probit"
    sampling_methods = ("auto", "gibbs")
    default_kind = "probability"

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        by_alternative: Mapping[str, str | Mapping[Hashable, str]] | None = None,
        levels: Sequence[Hashable] | None = None,
        prior: priors.Prior | None = None,
    ) -> None:
        if levels is None and data is not NO_DATA:
            choices = TableSource(as_frame(data), self.response.variables)
            self.arguments["levels"] = choices.categories(self.response).levels
        super().__init__(data)

    @property
    def _levels(self) -> tuple:
        given = self.arguments["levels"]
        levels = tuple(given) if isinstance(given, list | tuple) else ()
        if not 2 <= len(set(map(str, levels))) == len(levels) <= MOST_ALTERNATIVES:
            raise OptionError(
                f"levels= must list from 2 to {MOST_ALTERNATIVES} distinct alternatives, but they "
                f"are {listing(levels) or given}."
            )
        return levels

    def _bad_alternatives(self) -> OptionError:
        return OptionError(
            "by_alternative= must give each covariate a pattern, as in {'cost': 'cost_{}'}, or a "
            f"dict with a column for each of {listing(self._levels, 20)}."
        )

    @property
    def _varying(self) -> dict[str, list[Expression]]:
        """Each covariate of the alternatives -> its columns, in the order of the levels."""
        stated, found = self.arguments["by_alternative"] or {}, {}
        if not isinstance(stated, Mapping):
            raise self._bad_alternatives()
        for name, own in stated.items():
            if isinstance(own, str) and "{}" in own:
                own = {level: own.replace("{}", str(level)) for level in self._levels}
            columns = {str(k): v for k, v in own.items()} if isinstance(own, Mapping) else {}
            if columns.keys() != set(map(str, self._levels)):
                raise self._bad_alternatives()
            found[name] = [named_column("by_alternative", columns[str(x)]) for x in self._levels]
        return found

    def expressions(self) -> list[Expression]:
        return super().expressions() + [e for columns in self._varying.values() for e in columns]

    def _differences(self, columns: Sequence[Hashable], rows: int, xp: ModuleType) -> Any:
        """The covariates of the alternatives less the base's, as (utility, covariate, row)."""
        values = xp.asarray(columns, float).reshape(len(self._varying), len(self._levels), rows)
        return xp.swapaxes(values[:, 1:] - values[:, :1], 0, 1)

    def set_up(self, rows: Source) -> Setup:
        choice, levels = rows.categories(self.response, self._levels)
        person, transform, columns = rows.regressors(self.formula, "outcome")
        numbers = [rows.numbers(e) for own in self._varying.values() for e in own]
        xp, size = rows.array_module, len(levels) - 1
        varying = self._differences(numbers, len(rows), xp)
        kinds = {k: v for x in levels[1:] for k, v in coefficient_kinds(x, columns).items()}
        kinds |= coefficient_kinds("outcome", self._varying)
        stacked = xp.vstack([xp.kron(np.eye(size), person), xp.concatenate(list(varying), axis=1)])
        rows.check_rank(stacked, list(kinds), "outcome")
        to_user = linalg.block_diagonal(*[transform] * size, np.eye(len(self._varying)))  # type: ignore[arg-type]
        data = multinomial.ChoiceData(person, varying, choice, rows.weights)
        data = multinomial.with_strongest_rivals_first(data)
        kinds |= spread_kinds(levels[1:], 1)
        return Setup(multinomial.Multinomial(), data, kinds, levels, to_user)

    def problem(self, source: Source) -> Problem:
        """The likelihood is maximised on the reported scale, where the prior is on a free one."""
        return replace(super().problem(source), family=ChoiceLikelihood())

    def _setup_of(self, problem: Problem) -> Setup:
        return super()._setup_of(problem)._replace(family=multinomial.Multinomial())

    def prior_words(self) -> dict[str, str]:
        return {
            "coefficients": f"normal, with sd {COEFFICIENT_SPREAD:g} on orthogonalised regressors",
            "covariance": f"inverse Wishart with {multinomial.EXTRA_DF} more degrees of freedom "
            "than utilities, centred on independent alternatives",
        }

    def engine_prior(self, setup: Setup) -> tuple:
        prior, data = self.prior, setup.data
        prior.check_kinds(coefficients=(priors.Normal,), covariance=(priors.InverseWishart,))
        coefficients, spread = default_prior(setup.family, data)
        coefficients = stated_normal(prior.coefficients, coefficients, setup.kinds, setup.to_user)
        return multinomial.ChoicePrior(coefficients, stated_covariance(prior.covariance, spread))

    def kernel(self, method: str, family: Family) -> Kernel:
        if method == "gibbs":
            return multinomial.UtilitySweep(family)
        target = ChoicePaths()
        return Ghk(target) if len(self._levels) <= _MOST_FOR_GHK_MOVES else target.plain_sweep()

    def log_marginal_likelihood(self, result: Posterior, method: str | None, seed: int) -> Evidence:
        values, data = engine_values(result, self.posed.report), self.setup.data
        if multinomial.FREE_SCALE not in result.extras:
            raise OptionError(
                "The marginal likelihood needs draws of the utilities' scale, which an earlier "
                "version of jaxsel did not keep. Call sample() again."
            )
        points = points_at(values, result.extras[multinomial.FREE_SCALE], data)
        return simulated_evidence(method, seed, ChoicePaths(), points, data, self.prior_arrays())

    def separation(self) -> list[str]:
        (person, _, choice, *_), to_user = self.setup.data, self.setup.to_user
        own = to_user[: len(person), : len(person)], self.rows.encodings["outcome"].columns
        found = {
            x: separating_columns(person, 2.0 * (choice == j) - 1, *own)
            for j, x in enumerate(self._levels)
        }
        return [separation_cause(str(x), columns) for x, columns in found.items() if columns]

    def design_cautions(self) -> list[Caution]:
        message = "With no covariate of the alternatives, the errors' covariance is identified by "
        message += (
            "functional form alone. Its estimate is fragile, and its posterior depends on the "
            "prior."
        )
        fragile = len(self._levels) > 2 and not self._varying
        return (
            [Caution("no_exclusion_restriction", IdentificationWarning, message)] if fragile else []
        )

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        labels = list(self.posed.report.labels_where(stopped))
        return [
            f"The errors' covariance is singular: given the rest of it, {listing(labels)} is at "
            "the end of its range. The standard errors treat it as fixed there. Use sample() to "
            "allow for its uncertainty."
        ]

    def facts(self) -> dict[str, str]:
        counts = zip(self._levels, np.bincount(self.setup.data.response), strict=True)
        return super().facts() | {"Chosen": ", ".join(f"{x} {count:,}" for x, count in counts)}

    def findings(self, posterior: Posterior) -> list[str]:
        base, unit = self._levels[:2]
        return [f"Utilities are differences from {base!r}, and the error of {unit!r} has sigma 1."]

    def responses(self, data: multinomial.ChoiceData) -> dict[str, Values]:
        return {self.response.text: pd.Index(self._levels)[data.response]}

    def density_rows(self) -> dict[str, np.ndarray]:
        return {}

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        raise OptionError("A choice has no residuals.")

    def categories(self, kind: str, equation: str | None) -> tuple:
        return self._levels

    def predictors(self, result: Result, category: int | None) -> dict[str, Prediction]:
        return choice_predictors(
            self.rows.encodings, self.rows.frame, self._varying, self._levels, category or 0
        )
