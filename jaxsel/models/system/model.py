"""The base of every model that is a system of latent equations."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from jaxsel import priors
from jaxsel.data.design import build_design
from jaxsel.data.frames import as_frame
from jaxsel.data.structure import Structure
from jaxsel.data.weights import cluster_codes, with_weights
from jaxsel.exceptions import DataWarning, OptionError, check_choice, warn
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.responses import Binary, Censored, Continuous
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models import robust
from jaxsel.models.base import Model, check_count, describe_dropped, refuse_separation
from jaxsel.models.system import (
    checks,
    evidence,
    mixtures,
    prediction,
    sampling,
    simulation,
)
from jaxsel.models.system.errors import as_errors, describe_errors
from jaxsel.models.system.first_step import fit_two_step
from jaxsel.models.system.fitting import fit_maximum_likelihood
from jaxsel.models.system.numpyro_model import numpyro_model
from jaxsel.models.system.parts import estimated_layout
from jaxsel.models.system.prior import resolve_prior
from jaxsel.models.system.profile import profile_likelihood
from jaxsel.models.system.report import Report
from jaxsel.results.cautions import Caution
from jaxsel.results.evidence import Evidence
from jaxsel.results.fit import Fit
from jaxsel.results.posterior import Posterior
from jaxsel.results.prediction import Predictor
from jaxsel.results.predictive import Predictive

_MOST_REPEATED_ROWS = 5_000_000


def has_two_step(structure: Structure, layout: Any) -> bool:
    """Whether a system is Heckman's own, with a probit for selection and a linear outcome."""
    rules = [type(equation.rule) for equation in layout.equations]
    outcome = layout.equations[-1]
    plain = rules == [Binary, Continuous] and outcome.observed_if == outcome.links == (0,)
    return plain and structure.short_labels and layout.law == Normal()


class SystemModel(Model):
    """A subclass states its equations in `structure`, and its constructor calls `_build`."""

    #: What correlated errors mean in this model.
    effect = "correlated errors"
    sampling_methods: ClassVar[tuple[str, ...]] = sampling.METHODS

    @staticmethod
    @abstractmethod
    def structure(*arguments: Any, **options: Any) -> Structure:
        """The equations, from those arguments of the constructor that describe them."""

    @classmethod
    def stated_structure(cls, arguments: Mapping[str, Any]) -> Structure:
        """The structure for a constructor's arguments. Studies use it without any data."""
        names = inspect.signature(cls.structure).parameters
        structure = cls.structure(**{name: arguments[name] for name in names if name in arguments})
        reverse = isinstance(priors.as_prior(arguments.get("prior")).covariance, priors.Obrizan)
        counted = any(response.kind == "count" for response in structure.equations.values())
        if counted and arguments.get("errors", "normal") != "normal":
            raise OptionError("A count needs errors='normal', for its mean to be known to exist.")
        return replace(structure, reverse_links=True) if reverse else structure

    def _build(self, given: Mapping[str, Any]) -> None:
        self._remember(given)
        self.errors, self.nu = (
            as_errors(given.get("errors", "normal"), given.get("nu")),
            given.get("nu"),
        )
        self.prior = priors.as_prior(given["prior"])
        structure = self.stated_structure(self.arguments)
        # The whole table is kept, at no cost in memory, for `fit(cluster=...)` to name a column.
        kind, table = given["weight_type"], as_frame(given["data"]).copy(deep=False)
        self._table, column = with_weights(table, given["weights"], kind)
        self.arguments["weights"] = column
        self.design = design = build_design(
            structure, self._table, Student() if self.errors == "t" else Normal(), column, kind
        )
        self.report = Report(structure, design.layout, design.labels, design.to_user)
        if design.dropped:
            warn(DataWarning(f"Dropped {describe_dropped(design)}."))

    def stored_data(self) -> pd.DataFrame:
        return self.design.source

    @property
    def nobs(self) -> int:
        """The rows in use, each counted as often as its frequency weight says."""
        design = self.design
        return int(design.weights.sum()) if design.weight_type == "frequency" else len(design.frame)

    @property
    def units(self) -> robust.Units:
        design = self.design
        return robust.Units(np.asarray(design.arrays.weight), len(design.frame), design.weight_type)

    @property
    def vector_extras(self) -> list[str]:
        return [term.label for term in self.design.smooths]

    def categories(self, kind: str, equation: str | None) -> tuple:
        return prediction.categories(self.design, kind, equation)

    def rows_in_use(self) -> pd.DataFrame:
        return self.design.frame

    def row_weights(self) -> np.ndarray:
        return self.design.weights

    def predictor(self, result: Any, kind: str, equation: str | None, category: Any) -> Predictor:
        layout, mixed = estimated_layout(self, result), not isinstance(self.errors, str)
        return prediction.predictor(self.design, layout, mixed, result, kind, equation, category)

    def simulated_residuals(self, result: Any, equation: str | None, count: int) -> list[pd.Series]:
        return simulation.simulated_residuals(self, result, equation, count)

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        return prediction.residual_parts(self.design, equation)

    @property
    def held(self) -> dict[int, float]:
        """The entries of the engine's position that the user fixed."""
        return {} if self.nu is None else {self.design.layout.size - 1: 1 / self.nu}

    @property
    def has_two_step(self) -> bool:
        return has_two_step(self.design.structure, self.design.layout)

    @cached_property
    def design_doubts(self) -> tuple[Caution, ...]:
        return tuple(checks.exclusion_doubts(self.design))

    def user_loglik(self, loglik: Any) -> float:
        """A log-likelihood of the engine's scaled data, for the user's."""
        design = self.design
        return float(design.weight_unit * loglik + design.log_jacobian @ design.weights)

    def engine_prior(self, free_scale: bool = False) -> SystemPrior:
        """The prior as arrays, for `design.arrays`."""
        design = self.design
        arguments = design.structure, design.arrays, design.labels, design.to_user
        with jax.enable_x64(True):
            return resolve_prior(self.prior, *arguments, self.errors, self.nu, free_scale)

    def facts(self) -> dict[str, str]:
        facts = {"Observations": f"{self.nobs:,}"}
        for name, response in self.design.structure.equations.items():
            equation, left = self.design.equations[name], response.parsed.response
            words = [left.text if left else "outcome not missing"]
            if not equation.observed.all():
                words.append(f"observed on {equation.observed.sum():,} rows")
            values = equation.values[equation.observed]
            if isinstance(equation.rule, Binary):
                words.append(f"equal to {equation.levels[1]} on {int(values.sum()):,} rows")
            elif isinstance(equation.rule, Censored):
                words.append(f"censored on {np.count_nonzero(equation.rule.encode(values)[1]):,}")
            facts[f"Equation {name}"] = ", ".join(words)
        if self.design.weight_type:
            facts["Weights"] = f"{self.arguments['weights']} ({self.design.weight_type})"
        if self.design.dropped:
            facts["Dropped"] = describe_dropped(self.design)
        link = self.design.layout.link
        return facts | {
            "Errors": type(link).__name__ if link else describe_errors(self.errors, self.nu)
        }

    def fit(
        self,
        method: str = "ml",
        *,
        start: Any = None,
        cov: str | None = None,
        cluster: Any = None,
        resamples: int | None = None,
        seed: int | None = None,
        optimizer: str | None = None,
        max_iterations: int | None = None,
    ) -> Fit:
        """Estimate by maximum likelihood or, for Heckman's model, by his two steps.

        The prior plays no part.

        Args:
            method: "ml" or "twostep".
            start: "search" (the default) scans the correlations and returns the highest
                maximum. "twostep" climbs from the two-step estimates, as Stata and R do. Or
                give values, by label or in the order of `params`.
            cov: "hessian", the default for "ml"; "opg", the outer product of the scores;
                "heckman", the default for "twostep"; "robust", the default with sampling weights;
                "cluster", the default with `cluster`; or "bootstrap".
            cluster: a column's name or an array, whose groups of rows are independent.
            resamples, seed: of the bootstrap; 500 and 0 by default.
            optimizer: "newton" (the default), or "lbfgs" to run L-BFGS before Newton's method.
            max_iterations: the most Newton iterations of a climb; 100 by default.
        """
        methods = ("ml", "twostep") if self.has_two_step else ("ml",)
        check_choice("method", method, methods, " by fit() for this model and error law")
        if self.design.smooths:
            raise OptionError("Smooth terms are estimated by sample(). For fit(), use bs(x, df=5).")
        if not (self.design.layout.has_likelihood and isinstance(self.errors, str)):
            raise OptionError("This model has no likelihood in closed form. Use sample().")
        given = {"start": start, "optimizer": optimizer, "max_iterations": max_iterations}
        for name, value in given.items() if method == "twostep" else ():
            if value is not None:
                raise OptionError(f"method='twostep' takes no {name}=. Leave it out, or use 'ml'.")
        clusters = (
            None if cluster is None else cluster_codes(self._table, cluster, self.design.kept)
        )
        plain = ("hessian", "opg") if method == "ml" else ("heckman",)
        request = robust.request(plain, self.units, cov, clusters, resamples, seed)
        refuse_separation(checks.separation(self.design))
        with jax.enable_x64(True):
            if method == "twostep":
                fit = fit_two_step(self, request)
            else:
                limit = (
                    100
                    if max_iterations is None
                    else check_count("max_iterations", max_iterations, 1)
                )
                start = "search" if start is None else start
                fit = fit_maximum_likelihood(self, start, request, optimizer or "newton", limit)
        fit.warn()
        return fit

    def sample(
        self,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
        *,
        method: str = "auto",
        thin: int = 1,
        keep_latent: bool = False,
        start: Posterior | None = None,
        precision: str = "float64",
    ) -> Posterior:
        """Draw from the posterior.

        Args:
            draws: the draws kept from each chain.
            warmup: the steps discarded first, in which any tuning is done.
            chains: the number of chains, started from dispersed points.
            seed: the same seed gives the same draws.
            method: "auto" adds moves with the latent data integrated out, where the model
                allows, and is otherwise "gibbs", the collapsed Gibbs sampler. "nuts" is the
                No-U-Turn sampler. "augmented" simulates missing outcomes too. The papers' own
                are "van_hasselt_1", "van_hasselt_2", "van_hasselt_3" and "obrizan".
            thin: the steps for each draw kept.
            keep_latent: store the latent data in `extras`. "auto" is then "gibbs".
            start: an earlier posterior of this model, whose chains are continued.
            precision: "float64" or "float32".
        """
        model = self._unweighted()
        model = model._independent() if method == sampling.INDEPENDENCE else model
        settings = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin, "seed": seed}
        return sampling.sample_system(model, method, keep_latent, start, precision, **settings)

    def _unweighted(self) -> "SystemModel":
        """The model on repeated rows, since every row has latent data of its own."""
        design = self.design
        if design.weight_type is None:
            return self
        if design.weight_type == "sampling":
            raise OptionError("Sampling weights define no posterior. Use fit().")
        if self.nobs > _MOST_REPEATED_ROWS:
            raise OptionError(
                f"Sampling repeats each row by its weight, up to {_MOST_REPEATED_ROWS:,} rows."
            )
        rows = np.repeat(np.arange(len(design.frame)), design.weights.astype(int))
        arguments = self.arguments | {"weights": None, "weight_type": None}
        return type(self)(data=design.frame.iloc[rows], **arguments)  # type: ignore[call-arg]

    def _independent(self) -> "SystemModel":
        if self.design.structure.independent:
            return self
        raise OptionError(f"method={sampling.INDEPENDENCE!r} is for Heckman and TwoPart models.")

    def prior_predictive(self, draws: int = 200, seed: int = 0) -> Predictive:
        """Data sets simulated from the prior, at the observed covariates."""
        return simulation.prior_predictive(self._unweighted(), draws, seed)

    def posterior_predictive(self, posterior: Posterior, draws: int, seed: int) -> Predictive:
        return simulation.posterior_predictive(self, posterior, draws, seed)

    def log_marginal_likelihood(
        self, posterior: Posterior, method: str | None, seed: int
    ) -> Evidence:
        return evidence.log_marginal_likelihood(self, posterior, method, seed)

    def pointwise_log_likelihood(self, posterior: Posterior) -> np.ndarray:
        return evidence.pointwise_log_likelihood(self, posterior)

    def savage_dickey(self, posterior: Posterior, seed: int) -> Evidence:
        return evidence.savage_dickey(self, posterior, seed)

    def error_distribution(self, posterior: Posterior) -> Any:
        return mixtures.error_distribution(self, posterior)

    def profile_likelihood(self, label: str, values: np.ndarray) -> pd.Series:
        return profile_likelihood(self, label, values)

    def observed_responses(self) -> pd.DataFrame:
        return simulation.observed_responses(self.design)

    def density_rows(self) -> dict[str, np.ndarray]:
        return prediction.density_rows(self.design)

    def to_numpyro(self) -> Callable[[], dict[str, Any]]:
        """A NumPyro model of no arguments, with the same posterior.

        Each label is a deterministic site, and the model returns them as a dict, so another
        model can call it and add terms. Run it in double precision.
        """
        return numpyro_model(self)
