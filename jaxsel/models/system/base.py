"""A system of latent equations as it is stated, and as a problem. `model.py` adds its abilities."""

import inspect
from abc import abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxsel.data.design import Design
from jaxsel.data.limit_design import find_limits
from jaxsel.data.perfect import Limit
from jaxsel.data.source import Source
from jaxsel.data.structure import Structure
from jaxsel.estimators.base import Estimator
from jaxsel.estimators.likelihood import MaximumLikelihood
from jaxsel.estimators.two_step import TwoStep
from jaxsel.exceptions import OptionError
from jaxsel.latent.responses import Binary, Censored, CensoredByRow, Continuous, Interval
from jaxsel.latent.system import MOST_PATTERNS, Layout, SystemData
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models.base import Model
from jaxsel.models.system import checks, observed, parts, prediction, varying
from jaxsel.models.system.error_kinds import as_error_model
from jaxsel.models.system.error_model import ErrorModel
from jaxsel.models.system.prior import resolve_prior
from jaxsel.problem import Problem, Report
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution

NEEDS_LIKELIHOOD = (
    "needs a likelihood, which this model lacks. It is available if each row has at most one "
    "discrete or censored response with t errors, or one count and at most two such responses. "
    f"With normal errors and no count there may be any number, in up to {MOST_PATTERNS} patterns "
    "of censored and missing responses."
)
TREATED_AS_FIXED = "It has no standard error, and the other standard errors treat it as fixed."


class StatedSystem(Model):
    """A subclass states its equations in `structure`."""

    estimators: ClassVar[tuple[type[Estimator], ...]] = (MaximumLikelihood, TwoStep)

    @staticmethod
    @abstractmethod
    def structure(*arguments: Any, **options: Any) -> Structure:
        """The equations, from those arguments of the constructor that describe them."""

    @cached_property
    def error_model(self) -> ErrorModel:
        return as_error_model(self.arguments.get("errors", "normal"), self.nu)

    @property
    def errors(self) -> object:
        """`errors=` as it was given, or the object that a config's table stands for."""
        return self.error_model.mixture or self.arguments.get("errors", "normal")

    @property
    def nu(self) -> float | None:
        """The degrees of freedom of t errors, if they were fixed."""
        return self.arguments.get("nu")

    @cached_property
    def stated(self) -> Structure:
        """The structure for the constructor's arguments."""
        names = inspect.signature(self.structure).parameters
        structure = self.structure(**{k: v for k, v in self.arguments.items() if k in names})
        counted = any(response.kind == "count" for response in structure.equations.values())
        if counted and not self.error_model.normal:
            raise OptionError(
                "A count needs errors='normal': with heavier tails, its mean may not exist."
            )
        return self.error_model.adapt(structure, self.prior)

    @property
    def design(self) -> Design:
        return self.rows.design

    def _has_two_step(self, layout: Layout) -> bool:
        """Whether it has a probit, linear outcomes tied to that, and normal errors."""
        first, *outcomes = layout.equations
        linear = [type(e.rule) is Continuous and e.links == (0,) for e in outcomes]
        plain = type(first.rule) is Binary and bool(linear) and all(linear)
        plain &= not (layout.smooths or self.stated.varying)
        return plain and self.stated.short_labels and self.error_model.normal

    def problem(self, source: Source) -> Problem[SystemData]:
        system = source.system(self.stated, self.error_model.law)
        layout = system.data.layout
        labels = tuple(self.stated.labels(layout, system.columns))
        with_lambda = {"sigma", "rho"} <= {label.name for label in labels}
        order = tuple(self.stated.report_order(layout, len(labels)))
        return Problem(
            self.error_model.family(),
            system.data,
            Report(labels, system.to_user, order, with_lambda, self.error_model.copula),
            len(source),
            weight_type=source.weight_type,
            loglik_scale=source.weight_unit,
            loglik_shift=system.log_jacobian,
            scales=system.scales,
            has_two_step=self._has_two_step(layout),
        )

    def require_likelihood(self, problem: Problem[SystemData]) -> None:
        if self.stated.smooths:
            raise OptionError("Smooth terms are estimated by sample(). For fit(), use bs(x, df=5).")
        self.error_model.require_likelihood(problem.data.layout)
        if not (problem.data.layout.integrable or problem.data.layout.simulated):
            raise OptionError(f"fit() {NEEDS_LIKELIHOOD} Use sample().")

    def require_posterior(self) -> None:
        if self.stated.varying:
            raise OptionError("A model with sigma= or rho= has no prior or sampler. Use fit().")

    def separation(self) -> list[str]:
        return checks.separation(self.design)

    def limits(self, held: Collection[str]) -> dict[str, Limit]:
        return find_limits(self.design, held)

    @cached_property
    def _design_cautions(self) -> list[Caution]:
        return checks.exclusion_cautions(self.design)

    def design_cautions(self) -> list[Caution]:
        return list(self.as_stated._design_cautions)

    def estimate_cautions(self, values: np.ndarray) -> list[Caution]:
        ordered = self.posed.report.engine_order(values)
        return varying.extreme_correlation_cautions(self.design, ordered)

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        cause, layout = self.error_model.boundary_cause, self.design.layout
        return [
            f"{name} {cause(kind, values[name], layout)}. {TREATED_AS_FIXED}"
            for name, kind in self.posed.report.labels_where(stopped).items()
        ]

    def ratio_kinds(self) -> dict[str, str]:
        """By equation, what its coefficients are the log ratios of."""
        words = {"logit": "odds", "cloglog": "hazard", "count": "rate"}
        forms = {name: own.link or own.kind for name, own in self.stated.equations.items()}
        return {name: words[form] for name, form in forms.items() if form in words}

    def notes(self) -> list[str]:
        return parts.notes(self.design.layout, self.error_model.mixed)

    def estimated_layout(self, result: Result) -> Layout:
        return parts.estimated_layout(self.design.layout, self.error_model.mixed, result)

    def engine_prior(self, free_scale: bool = False) -> SystemPrior:
        """The prior as arrays, for `design.arrays`."""
        self.require_posterior()
        return resolve_prior(self.prior, self.stated, self.posed, self.error_model, free_scale)

    def residual_parts(self, equation: str | None) -> tuple[str, pd.Series]:
        return prediction.residual_parts(self.design, equation)

    def density_rows(self) -> dict[str, np.ndarray]:
        return prediction.density_rows(self.design)

    def observed_responses(self) -> pd.DataFrame:
        return observed.observed_responses(self.design)

    def response_facts(self) -> dict[str, str]:
        facts = {}
        for name, response in self.stated.equations.items():
            equation, left = self.design.equations[name], response.parsed.response
            words = [left.text if left else "outcome not missing"]
            if not equation.observed.all():
                words.append(f"observed on {equation.observed.sum():,} rows")
            values = equation.values[equation.observed]
            if isinstance(equation.rule, Binary):
                words.append(f"equal to {equation.levels[1]} on {int(values.sum()):,} rows")
            elif isinstance(equation.rule, Censored | CensoredByRow):
                sides = equation.encoded()[1][equation.observed]
                words.append(f"censored on {np.count_nonzero(sides):,}")
            elif isinstance(equation.rule, Interval):
                words.append(f"in {len(equation.levels)} bands")
            facts[f"Equation {name}"] = ", ".join(words)
        return facts

    def facts(self) -> dict[str, str]:
        link = self.design.layout.link
        return super().facts() | {
            "Errors": type(link).__name__ if link else self.error_model.describe()
        }
