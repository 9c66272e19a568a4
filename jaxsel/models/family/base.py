"""A model that is one `Family`, as it is stated and as a problem. `model.py` adds its abilities."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.expressions import Expression, column, unquoted
from jaxsel.data.formulas import Formula, parse_formula
from jaxsel.data.source import Source
from jaxsel.data.structure import Label
from jaxsel.estimators.evidence import engine_values
from jaxsel.estimators.sampling import refuse_sampling_weights
from jaxsel.exceptions import FormulaError, OptionError, check_choice
from jaxsel.families.base import Family
from jaxsel.mcmc import marginal
from jaxsel.mcmc.driver import Kernel
from jaxsel.models.base import Model
from jaxsel.numerics.arrays import Values, namespace
from jaxsel.problem import Problem, Report, Sampler
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.posterior import Posterior
from jaxsel.runtime.entry import double_precision


class Setup(NamedTuple):
    """A family, its data, label -> kind of what it reports, and its groups or alternatives."""

    family: Any
    data: Any
    kinds: dict[str, str]
    levels: tuple = ()
    #: The matrix that takes the first so many natural values to the user's units.
    to_user: Any = None
    #: Each row's unit, if units are groups.
    unit_of_row: Array | None = None


def plain_formula(text: str, response: bool = True) -> Formula:
    """A formula without smooth terms, which has a response or, if so stated, has none."""
    formula = parse_formula(text)
    if formula.smooths:
        raise FormulaError(
            f"This model does not support smooth terms s(x). In {text!r}, use bs(x, df=5)."
        )
    if (formula.response is not None) != response:
        raise FormulaError(f"{text!r} {'needs a' if response else 'takes no'} response before '~'.")
    return formula


def named_column(argument: str, name: object) -> Expression:
    if not isinstance(name, str):
        raise OptionError(f"{argument}= must be the name of a column, not {name!r}.")
    return column(unquoted(name))


def coefficient_kinds(equation: object, columns: Iterable[object]) -> dict[str, str]:
    return {f"{equation}[{name}]": "coefficient" for name in columns}


def spread_kinds(names: Sequence[object], first: int = 0) -> dict[str, str]:
    """The labels of a covariance matrix: sigmas from the `first`, then correlations."""
    pairs = [(j, k) for j in range(len(names)) for k in range(j)]
    sigmas = {f"sigma[{name}]": "sigma" for name in names[first:]}
    return sigmas | {f"rho[{names[k]},{names[j]}]": "rho" for j, k in pairs}


def default_prior(family: Family, data: tuple) -> tuple:
    """The arrays of the default prior, of a family that has one."""
    return family.default_prior(data)  # type: ignore[attr-defined]


class StatedFamily(Model):
    """`set_up`, `engine_prior` and `kernel` read the arguments alone, and can be traced."""

    sampling_methods: ClassVar[tuple[str, ...]] = ("auto", "nuts")
    #: Whether its posterior and likelihood are smooth, as `fit` and bridge sampling need.
    smooth: ClassVar[bool] = True

    @property
    def formula(self) -> Formula:
        return plain_formula(self.arguments["formula"])

    @property
    def response(self) -> Expression:
        assert self.formula.response is not None
        return self.formula.response

    def expressions(self) -> list[Expression]:
        return [self.response, *self.formula.factors, *self.formula.offsets]

    @abstractmethod
    def set_up(self, rows: Source) -> Setup:
        """The engine's data."""

    @abstractmethod
    def engine_prior(self, setup: Setup) -> tuple:
        """The prior as arrays."""

    @abstractmethod
    def prior_words(self) -> dict[str, str]:
        """Each block's default prior."""

    def kernel(self, method: str, family: Family) -> Kernel:
        return (marginal.Nuts if method == "nuts" else marginal.Auto)(family)

    def problem(self, source: Source) -> Problem:
        setup = self.set_up(source)
        labels = tuple(Label(*entry) for entry in setup.kinds.items())
        return Problem(
            setup.family,
            jax.tree.map(source.array_module.asarray, setup.data),
            Report(labels, setup.to_user),
            len(setup.data.weight),
            setup.unit_of_row,
            source.weight_type,
            source.weight_unit,
            levels=setup.levels,
        )

    def _setup_of(self, problem: Problem) -> Setup:
        report = problem.report
        own = problem.levels, report.to_user, problem.unit_of_row
        return Setup(problem.family, problem.data, report.kinds, *own)

    @property
    def setup(self) -> Setup:
        """That of the table."""
        return self._setup_of(self.posed)

    def require_likelihood(self, problem: Problem) -> None:
        if not self.smooth:
            raise OptionError(
                f"{type(self).__name__} cannot be fitted by maximum likelihood. Use sample()."
            )

    def design_doubts(self) -> list[Caution]:
        """The first release's name for `design_cautions`."""
        return []

    def design_cautions(self) -> list[Caution]:
        return self.design_doubts()

    def _prior_of(self, problem: Problem) -> tuple:
        refuse_sampling_weights(problem.weight_type)
        xp = namespace(problem.data)
        with double_precision():
            prior = self.engine_prior(self._setup_of(problem))
            return jax.tree.map(lambda leaf: xp.asarray(leaf, float), prior)

    def prior_arrays(self) -> tuple:
        return self._prior_of(self.posed)

    def stored_width(self, setup: Setup) -> int:
        """The numbers in one draw."""
        return len(setup.kinds)

    def sampler(self, problem: Problem, source: Source, method: str, keep_latent: bool) -> Sampler:
        check_choice("method", method, self.sampling_methods, " for this model")
        if keep_latent:
            raise OptionError("This model's samplers have no latent data to keep.")
        setup = self._setup_of(problem)
        kernel, width = self.kernel(method, setup.family), 3 * self.stored_width(setup)
        return Sampler(kernel, problem.data, self._prior_of(problem), width)

    def findings(self, posterior: Posterior) -> list[str]:
        return []

    def posterior_notes(self, posterior: Posterior, sampler: Sampler) -> Sequence[str]:
        return [*self.findings(posterior), self.prior.describe(self.prior_words())]

    def response_facts(self) -> dict[str, str]:
        return {"Response": self.response.text}

    def responses(self, data: Any) -> dict[str, Values]:
        """The response columns that the engine's data stand for."""
        return {self.response.text: data.response}

    def observed_responses(self) -> pd.DataFrame:
        columns = self.responses(self.as_stated.setup.data) | {"(weights)": self.row_weights()}
        return pd.DataFrame(columns, self.rows.frame.index)

    def density_rows(self) -> dict[str, np.ndarray]:
        return {self.response.text: np.ones(len(self.rows), bool)}

    def engine_draws(self, result: Result) -> Array:
        """The family's natural parameters, of shape (chain, draw, parameter)."""
        return engine_values(result, self.posed.report)

    def template(self) -> tuple:
        """The data at whose regressors new responses are simulated."""
        return self.setup.data
