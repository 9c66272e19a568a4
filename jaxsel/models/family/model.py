"""The base of every model that is a `Family`."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxsel import priors
from jaxsel.data.expressions import Expression, column
from jaxsel.data.formulas import Formula, parse_formula
from jaxsel.data.frames import as_frame
from jaxsel.data.rows import Rows
from jaxsel.data.weights import cluster_codes, with_weights
from jaxsel.exceptions import DataError, DataWarning, FormulaError, OptionError, check_choice, warn
from jaxsel.mcmc import marginal
from jaxsel.mcmc.driver import Kernel
from jaxsel.models import robust
from jaxsel.models.base import (
    Model,
    check_count,
    continued_states,
    describe_dropped,
    make_posterior,
    run_chains,
    separation_doubts,
)
from jaxsel.models.family.draws import log_marginal_likelihood, pointwise_log_likelihood, predictive
from jaxsel.models.family.fitting import fit_family
from jaxsel.models.predictors.reading import reading
from jaxsel.results.cautions import Caution
from jaxsel.results.evidence import Evidence
from jaxsel.results.fit import Fit
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Predictor, category_number
from jaxsel.results.predictive import Predictive


class Setup(NamedTuple):
    """A family, its data, label -> kind of what it reports, and its groups or alternatives."""

    family: Any
    data: Any
    kinds: dict[str, str]
    levels: tuple = ()


def plain_formula(text: str, response: bool = True) -> Formula:
    """A formula without smooth terms, which has a response or, if so stated, has none."""
    formula = parse_formula(text)
    if formula.smooths:
        raise FormulaError(f"s() is for js.System and its models. In {text!r}, use bs(x, df=5).")
    if (formula.response is not None) != response:
        raise FormulaError(f"{text!r} {'needs a' if response else 'takes no'} response before '~'.")
    return formula


def named_column(argument: str, name: Any) -> Expression:
    if not isinstance(name, str):
        raise OptionError(f"{argument}= is the name of a column, not {name!r}.")
    return column(name)


def coefficient_kinds(equation: str, columns: Any) -> dict[str, str]:
    return {f"{equation}[{name}]": "coefficient" for name in columns}


def spread_kinds(names: Any, first: int = 0) -> dict[str, str]:
    """The labels of a covariance matrix: sigmas from the `first`, then correlations."""
    pairs = zip(*np.tril_indices(len(names), -1), strict=True)
    sigmas = {f"sigma[{name}]": "sigma" for name in names[first:]}
    return sigmas | {f"rho[{names[k]},{names[j]}]": "rho" for j, k in pairs}


#: A family's default prior. Compiled, because step by step it would take longer.
default_prior = jax.jit(lambda family, data: family.default_prior(data))


class FamilyModel(Model):
    """A subclass's constructor calls `_build`.

    `expressions`, `set_up`, `engine_prior` and `kernel` read the arguments alone and can be
    traced, so that a study runs them on simulated columns.
    """

    sampling_methods: ClassVar[tuple[str, ...]] = ("auto", "nuts")
    #: Whether its posterior and likelihood are smooth, as `fit` and bridge sampling need.
    smooth: ClassVar[bool] = True

    @classmethod
    def without_data(cls, arguments: Mapping[str, Any]) -> Self:
        model, parameters = object.__new__(cls), inspect.signature(cls).parameters
        model._remember({name: p.default for name, p in parameters.items()} | dict(arguments))
        return model

    @property
    def formula(self) -> Formula:
        return plain_formula(self.arguments["formula"])

    @property
    def response(self) -> Any:
        return self.formula.response

    @property
    def prior(self) -> priors.Prior:
        return priors.as_prior(self.arguments["prior"])

    def expressions(self) -> list[Expression]:
        """All that is read from the data."""
        return [self.response, *self.formula.factors]

    @abstractmethod
    def set_up(self, rows: Any) -> Setup:
        """The engine's data, from `Rows` or its twin."""

    @abstractmethod
    def engine_prior(self, setup: Setup) -> Any:
        """The prior as arrays."""

    @abstractmethod
    def prior_words(self) -> dict[str, str]:
        """Each block's default prior."""

    def kernel(self, method: str, family: Any) -> Kernel:
        return (marginal.Nuts if method == "nuts" else marginal.Auto)(family)

    def _build(self, given: Mapping[str, Any]) -> None:
        self._remember(given)
        table = as_frame(given["data"]).copy(deep=False)
        self._table, weights = with_weights(table, given.get("weights"), given.get("weight_type"))
        self.arguments |= {"weights": weights} if weights else {}
        names = [name for expression in self.expressions() for name in expression.variables]
        self.rows = Rows(self._table, names, weights)
        self.setup = self.set_up(self.rows)
        if self.rows.dropped:
            warn(DataWarning(f"Dropped {describe_dropped(self.rows)}."))

    def stored_data(self) -> pd.DataFrame:
        return self.rows.source

    def rows_in_use(self) -> pd.DataFrame:
        return self.rows.frame

    def row_weights(self) -> np.ndarray:
        name = self.arguments.get("weights")
        return self.rows.frame[name].to_numpy(float) if name else np.ones(len(self.rows))

    @property
    def units(self) -> robust.Units:
        weight = self.setup.data.weight
        return robust.Units(weight, len(weight), self.arguments.get("weight_type"))

    def unit_of_row(self) -> np.ndarray:
        """The number of the independent unit that each row belongs to."""
        return np.arange(len(self.rows))

    @property
    def nobs(self) -> int:
        counted = self.units.weight_type == "frequency"
        return int(self.row_weights().sum()) if counted else len(self.rows)

    def facts(self) -> dict[str, str]:
        facts = {"Observations": f"{self.nobs:,}", "Response": self.response.text}
        if self.units.weight_type:
            facts["Weights"] = f"{self.arguments['weights']} ({self.units.weight_type})"
        return facts | ({"Dropped": describe_dropped(self.rows)} if self.rows.dropped else {})

    def responses(self, data: Any) -> dict[str, Any]:
        """The response columns that the engine's data stand for."""
        return {self.response.text: data.response}

    def observed_responses(self) -> pd.DataFrame:
        columns = self.responses(self.setup.data) | {"(weights)": self.row_weights()}
        return pd.DataFrame(columns, self.rows.frame.index)

    def density_rows(self) -> dict[str, np.ndarray]:
        return {self.response.text: np.ones(len(self.rows), bool)}

    def separation(self) -> list[str]:
        """Each reason why some estimate is infinite."""
        return []

    def boundary_words(self, values: Mapping[str, float], free: np.ndarray) -> str:
        """What it means that the entries of the point that are not `free` ended on a limit."""
        return "A parameter is at its boundary"

    def design_doubts(self) -> list[Caution]:
        return []

    def _unit_clusters(self, cluster: Any) -> np.ndarray:
        codes, units = cluster_codes(self._table, cluster, self.rows.kept), self.unit_of_row()
        by_unit = np.zeros(self.units.count, int)
        by_unit[units] = codes
        if np.any(by_unit[units] != codes):
            raise DataError("Each of the model's groups must lie within one cluster.")
        return by_unit

    def fit(
        self,
        method: str = "ml",
        *,
        cov: str | None = None,
        cluster: Any = None,
        resamples: int | None = None,
        seed: int | None = None,
        max_iterations: int | None = None,
    ) -> Fit:
        """Estimate by maximum likelihood. The options are those of `Heckman.fit`."""
        if not self.smooth:
            raise OptionError(f"{type(self).__name__} has no maximum likelihood. Use sample().")
        check_choice("method", method, ["ml"], " by fit() for this model")
        clusters = None if cluster is None else self._unit_clusters(cluster)
        request = robust.request(("hessian", "opg"), self.units, cov, clusters, resamples, seed)
        limit = check_count("max_iterations", 100 if max_iterations is None else max_iterations, 1)
        with jax.enable_x64(True):
            fit = fit_family(self, request, limit)
        fit.warn()
        return fit

    def prior_arrays(self) -> Any:
        if self.units.weight_type == "sampling":
            raise OptionError("Sampling weights define no posterior. Use fit().")
        with jax.enable_x64(True):
            return jax.tree.map(np.float64, self.engine_prior(self.setup))

    def findings(self, posterior: Posterior) -> list[str]:
        return []

    def sample(
        self,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
        *,
        method: str = "auto",
        thin: int = 1,
        start: Posterior | None = None,
        precision: str = "float64",
    ) -> Posterior:
        """Draw from the posterior. The options are those of `Heckman.sample`."""
        check_choice("method", method, self.sampling_methods, " for this model")
        settings = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin, "seed": seed}
        family, data, kinds, _ = self.setup
        output = run_chains(
            self.kernel(method, family),
            data,
            self.prior_arrays(),
            width=3 * self.stored_width(self.setup),
            states=continued_states(self, start, method, settings),
            precision=precision,
            **settings,
        )
        extras = dict(output.draws)
        return make_posterior(
            self,
            output,
            settings,
            method=method,
            kinds=kinds,
            values=extras.pop("values"),
            extras=extras,
            doubts=[*separation_doubts(self.separation()), *self.design_doubts()],
            describe=lambda result: [
                *self.findings(result),
                self.prior.describe(self.prior_words()),
            ],
        )

    def stored_width(self, setup: Setup) -> int:
        """The numbers in one draw."""
        return len(setup.kinds)

    def log_marginal_likelihood(
        self, posterior: Posterior, method: str | None, seed: int
    ) -> Evidence:
        return log_marginal_likelihood(self, posterior, method, seed)

    def pointwise_log_likelihood(self, posterior: Posterior) -> np.ndarray:
        return pointwise_log_likelihood(self, posterior)

    def template(self) -> Any:
        """The data at whose regressors new responses are simulated."""
        return self.setup.data

    def prior_predictive(self, draws: int = 200, seed: int = 0) -> Predictive:
        """Data sets simulated from the prior, at the observed covariates."""
        return predictive(self, None, draws, seed)

    def posterior_predictive(self, posterior: Posterior, draws: int, seed: int) -> Predictive:
        return predictive(self, posterior, draws, seed)

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        return "mean", pd.Series(self.setup.data.response, self.rows.frame.index)

    def simulated_residuals(self, result: Any, equation: str | None, count: int) -> list[pd.Series]:
        mean = result.predict().to_numpy()
        return [frame[self.response.text] - mean for frame in predictive(self, result, count, 0)]

    @abstractmethod
    def predictors(self, result: Any, category: Any) -> dict[str, Predictor]:
        """Each kind of prediction."""

    def predictor(self, result: Any, kind: str, equation: str | None, category: Any) -> Predictor:
        check_choice("equation", equation or "outcome", ["outcome"])
        predictors = self.predictors(result, category_number(self.categories(kind, None), category))
        check_choice("kind", kind, predictors, " for this model and result")
        return predictors[kind]

    def reading(self, kind: str, names: list[str], *more: Expression) -> Callable[..., Predictor]:
        """A maker of predictors whose inputs are some formulas' regressors, then other numbers."""
        return reading(self.rows.encodings, self.rows.frame, kind, names, *more)
