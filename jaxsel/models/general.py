"""Systems of any number of equations."""

from collections.abc import Hashable, Mapping, Sequence

from jaxsel.data.formulas import parse_formula
from jaxsel.data.response_kinds import Response, as_response, binary, continuous
from jaxsel.data.structure import Structure
from jaxsel.data.weights import ByRow
from jaxsel.exceptions import FormulaError, OptionError
from jaxsel.models.base import Table
from jaxsel.models.system.errors import StatedErrors
from jaxsel.models.system.model import SystemModel
from jaxsel.priors import Prior

Formulas = Sequence[str] | Mapping[str, str]


def _named(formulas: Formulas | str, argument: str) -> dict[str, str]:
    """Equations are named by a dict's keys, or else after their responses."""
    if isinstance(formulas, Mapping):
        return dict(formulas)
    if not isinstance(formulas, Sequence):
        raise OptionError(f"{argument} must be a list of formulas, or a dict of them by name.")
    named = {}
    for text in [formulas] if isinstance(formulas, str) else formulas:
        response = parse_formula(text).response
        if response is None or response.variables[0] in named:
            raise FormulaError(f"Each of {argument} needs a response of its own, unlike {text!r}.")
        named[response.variables[0]] = text
    return named


def _joined(*groups: Mapping[str, Response]) -> Structure:
    equations = {name: response for group in groups for name, response in group.items()}
    if len(equations) < sum(map(len, groups)):
        raise OptionError(
            "Two equations have the same name. Pass a dict, to give each its own name."
        )
    return Structure(equations)


class System(SystemModel):
    """Any system of equations with correlated errors, each with its own kind of response.

    A response may be a regressor of another equation, provided there is no cycle.

    Args:
        equations: a dict from each equation's name to `continuous(...)`, `binary(...)`,
            `censored(...)`, `interval(...)`, `ordered(...)` or `count(...)`.
        data: a pandas or polars table, or a dict of columns.
        errors: "normal", "t", a `Mixture` or a `DirichletProcess`.
        nu: fixes the degrees of freedom of t errors.
        prior: a `Prior`, for `sample`.
        weights: a column's name, or an array.
        weight_type: what the weights mean: "frequency" or "sampling".
    """

    title = "System of latent equations"

    def __init__(
        self,
        equations: Mapping[str, Response],
        data: Table,
        *,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(equations: Mapping[str, Response]) -> Structure:
        if not isinstance(equations, Mapping):
            raise OptionError("equations must be a dict such as {'wage': js.continuous('y ~ x')}.")
        return Structure({name: as_response(name, item) for name, item in equations.items()})


class SUR(SystemModel):
    """Seemingly unrelated regressions.

    Args:
        formulas: a list, whose equations are named after their responses, or a dict by name.
        data, errors, nu, prior, weights, weight_type: as for `System`.
    """

    title = "Seemingly unrelated regressions"

    def __init__(
        self,
        formulas: Formulas,
        data: Table,
        *,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(formulas: Formulas) -> Structure:
        return Structure({name: continuous(f) for name, f in _named(formulas, "formulas").items()})


class IV(SystemModel):
    """Linear regression with endogenous regressors. It warns if their instruments are weak.

    Args:
        outcome: the structural equation, endogenous regressors included.
        first_stage: a formula for each endogenous regressor, with the instruments and the
            outcome's exogenous regressors. Each equation is named after its response.
        data, errors, nu, prior, weights, weight_type: as for `System`.
    """

    title = "Instrumental-variables regression"
    effect = "endogeneity"

    def __init__(
        self,
        outcome: str,
        first_stage: str | Formulas,
        data: Table,
        *,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(outcome: str, first_stage: str | Formulas) -> Structure:
        stages = {name: continuous(f) for name, f in _named(first_stage, "first_stage").items()}
        structure = _joined({"outcome": continuous(outcome)}, stages)
        unused = sorted(stages.keys() - set(structure.endogenous("outcome")))
        if unused:
            raise FormulaError(
                f"{unused[0]!r} has a first stage, but is not a regressor of {outcome!r}."
            )
        return structure


class MultivariateProbit(SystemModel):
    """Probit equations with correlated errors, observed on all rows or only on selected ones.

    Args:
        formulas: a list, whose equations are named after their responses, or a dict by name.
        selection: a probit equation that decides on which rows all the others are observed.
        selected: as for `Heckman`.
        data, errors, nu, prior, weights, weight_type: as for `System`.
    """

    title = "Multivariate probit"

    def __init__(
        self,
        formulas: Formulas,
        data: Table,
        *,
        selection: str | None = None,
        selected: Hashable = None,
        errors: StatedErrors = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: ByRow | None = None,
        weight_type: str | None = None,
    ) -> None:
        super().__init__(data)

    @staticmethod
    def structure(
        formulas: Formulas, selection: str | None = None, selected: Hashable = None
    ) -> Structure:
        if selection is None and selected is not None:
            raise OptionError("selected= needs a selection= equation.")
        gate = {} if selection is None else {"selection": binary(selection, positive=selected)}
        named = _named(formulas, "formulas")
        return _joined({name: binary(f, observed_if=list(gate)) for name, f in named.items()}, gate)
