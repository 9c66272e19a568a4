"""Single equations with a limited response."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import ClassVar

from jaxsel.data.limits import Limit
from jaxsel.data.response_kinds import binary, censored, ordered
from jaxsel.data.structure import Structure
from jaxsel.data.weights import ByRow
from jaxsel.exceptions import FormulaError
from jaxsel.models.base import Table
from jaxsel.models.system.errors import StatedErrors
from jaxsel.models.system.model import SystemModel
from jaxsel.priors import Prior


class Probit(SystemModel):
    """Probit regression, for a binary response. With t errors it is the robust probit.

    Args:
        formula: `response ~ regressors`.
        positive: the value that is coded as 1. It is not needed for 0/1, boolean or yes/no.
        data, errors, nu, prior, weights, weight_type: as for `System`.
    """

    title = "Probit regression"

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        positive: Hashable = None,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(formula: str, positive: Hashable = None) -> Structure:
        return Structure({"outcome": binary(formula, positive=positive)}, short_labels=True)


class _Linked(SystemModel):
    link: ClassVar[str]

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        positive: Hashable = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @classmethod
    def structure(cls, formula: str, positive: Hashable = None) -> Structure:  # type: ignore[override]
        response = replace(binary(formula, positive=positive), link=cls.link)
        if response.parsed.smooths:
            raise FormulaError("s() needs normal errors. Use js.Probit, or bs(x, df=5) here.")
        return Structure({"outcome": response}, short_labels=True)


class Logit(_Linked):
    """Logistic regression, for a binary response. The arguments are as for `Probit`.

    `sample` takes `method="auto"`, a Metropolis step tailored to the mode; "nuts"; or
    "auxiliary_mixture", the sampler of Fruehwirth-Schnatter and Fruehwirth (2007).
    """

    title, link = "Logit regression", "logit"
    sampling_methods = ("auto", "nuts", "auxiliary_mixture")


class CLogLog(_Linked):
    """Complementary log-log regression: a binary response with P(1) = 1 - exp(-exp(x'b)).

    The arguments are as for `Probit`.
    """

    title, link = "Complementary log-log regression", "cloglog"
    sampling_methods = ("auto", "nuts")


class Tobit(SystemModel):
    """Tobit regression, for a censored response.

    Args:
        formula: `response ~ regressors`.
        lower, upper: values at or beyond these are censored. `lower=None` censors only from above.
            Each is a number, or a column, which is infinite on the rows that have no limit.
        data, errors, nu, prior, weights, weight_type: as for `System`.
    """

    title = "Tobit regression"

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        lower: Limit = 0.0,
        upper: Limit = None,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(formula: str, lower: Limit = 0.0, upper: Limit = None) -> Structure:
        return Structure(
            {"outcome": censored(formula, lower=lower, upper=upper)}, short_labels=True
        )


class OrderedProbit(SystemModel):
    """Ordered probit regression. There is an intercept, so the first cutpoint is zero.

    Args:
        formula: `response ~ regressors`.
        levels: the categories, lowest first. It is not needed for numbers or an ordered
            categorical.
        data, errors, nu, prior, weights, weight_type: as for `System`.
    """

    title = "Ordered probit regression"

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        levels: Sequence[Hashable] | None = None,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(formula: str, levels: Sequence[Hashable] | None = None) -> Structure:
        return Structure({"outcome": ordered(formula, levels=levels)}, short_labels=True)
