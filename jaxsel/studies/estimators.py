"""Estimators of latent systems, run on the device: simulated columns in, a row of results out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel import priors
from jaxsel.data.formulas import SmoothTerm
from jaxsel.data.structure import Structure
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.laws.student import Student
from jaxsel.latent.layout import system_data
from jaxsel.latent.parameters import natural
from jaxsel.latent.smooths import Smooth
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc.driver import run
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.mle.covariance import outer_product_covariance
from jaxsel.mle.maximize import assess, is_flat, likelihood_objective
from jaxsel.mle.optimize import Box, newton
from jaxsel.mle.search import highest, search, search_grid
from jaxsel.mle.status import Status
from jaxsel.mle.twostep import start_position, two_step
from jaxsel.models.catalogue import model_class
from jaxsel.models.system.errors import DirichletProcess, as_errors
from jaxsel.models.system.maxima import box_with
from jaxsel.models.system.model import has_two_step
from jaxsel.models.system.prior import resolve_prior
from jaxsel.models.system.report import Report
from jaxsel.models.system.sampling import INDEPENDENCE, choose_kernel
from jaxsel.numerics import linalg
from jaxsel.studies import separation, smooths, terms
from jaxsel.studies.rows import (
    DEFAULT_RUN,
    SUSPICIOUS,
    Row,
    check_run,
    likelihood_row,
    posterior_row,
)
from jaxsel.studies.schema import Estimation
from jaxsel.studies.whitening import whiten_prior, whiten_system

LOG_SD = "log(sd)"


class SystemInputs(NamedTuple):
    """One data set, ready to estimate. `to_user` restores the coefficients, if it was whitened."""

    data: SystemData
    prior: SystemPrior | None
    to_user: Array | None
    true_functions: list[Array]


@dataclass(frozen=True, eq=False)
class Estimator:
    """One entry of a study's `estimators`. It prepares one data set, and estimates it.

    Attributes:
        table: the entry.
        categories: column -> its number of distinct values, where that is known and small.
        has_truth: whether the columns include the true smooth terms.
        level: that of credible intervals.
    """

    table: Estimation
    categories: Mapping[str, int]
    has_truth: bool
    level: float

    @cached_property
    def structure(self) -> Structure:
        return model_class(self.table.model).stated_structure(self.table.arguments)  # type: ignore[attr-defined]

    @property
    def errors(self) -> Any:
        return as_errors(self.table.arguments.get("errors", "normal"), self.nu)

    @property
    def nu(self) -> float | None:
        return self.table.arguments.get("nu")

    @property
    def tests(self) -> list[str]:
        return self.table.options.get("tests", [])

    @cached_property
    def layout(self) -> Layout:
        sizes, levels = {}, {}
        for name, response in self.structure.equations.items():
            sizes[name], left = len(response.parsed.terms), response.parsed.response
            levels[name] = len(response.levels or ()) or self.categories.get(
                left.text if left else "", 0
            )
            if response.kind == "ordered" and levels[name] < 2:
                raise OptionError(
                    f"Equation {name!r} needs levels = [0, 1, ...], or an ordered response."
                )
        # A size of zero stands for one point a row, until the rows are known.
        smooths = tuple(
            Smooth(
                self.structure.order.index(name),
                term.bins or self.categories.get(term.covariate.text, 0),
            )
            for name, term in self.smooths
        )
        return replace(
            self.structure.layout(sizes, levels, Student() if self.errors == "t" else Normal()),
            smooths=smooths,
        )

    @cached_property
    def smooths(self) -> list[tuple[str, SmoothTerm]]:
        equations = self.structure.equations
        return [
            (name, term) for name in self.structure.order for term in equations[name].parsed.smooths
        ]

    @property
    def _scored(self) -> list[int]:
        """The smooth terms whose error against the truth is reported."""
        return [
            k for k, (_, term) in enumerate(self.smooths) if self.has_truth and term.covariate.bare
        ]

    @cached_property
    def report(self) -> Report:
        equations = self.structure.equations.items()
        columns = {
            name: [terms.term_name(term) for term in e.parsed.terms] for name, e in equations
        }
        labels = self.structure.labels(self.layout, columns)
        return Report(self.structure, self.layout, labels, np.eye(self.layout.size))

    @cached_property
    def kinds(self) -> dict[str, str]:
        """Label -> kind, for each entry of a row's estimates."""
        spread = (
            self.table.method == "ml"
            and self.layout.law == Student()
            and "sigma" in self.report.kinds
        )
        counted = ["components"] * isinstance(self.errors, DirichletProcess)
        counted += [term.variance_label(name) for name, term in self.smooths]
        counted += [f"rmse[{self.smooths[k][1].label(self.smooths[k][0])}]" for k in self._scored]
        extra = dict.fromkeys([LOG_SD] * spread, "derived") | dict.fromkeys(
            counted, "hyperparameter"
        )
        return self.report.kinds | extra

    def check(self, columns: Iterable[str], rows: int) -> None:
        """Refuse anything that would fail, or be ignored."""
        options, method, layout = self.table.options, self.table.method, self.layout
        for response in self.structure.equations.values():
            formula = response.parsed
            terms.check_expressions(
                [
                    *formula.factors,
                    *(t.covariate for t in formula.smooths),
                    *filter(None, [formula.response]),
                ],
                columns,
            )
        if method == "twostep" and (layout.smooths or not has_two_step(self.structure, layout)):
            raise OptionError("method = 'twostep' is for the Heckman model with normal errors.")
        if method == "ml" and not (layout.has_likelihood and isinstance(self.errors, str)):
            raise OptionError("This model has no likelihood in closed form. Use method = 'bayes'.")
        if method == INDEPENDENCE and not self.structure.independent:
            raise OptionError(f"In a study, method = {INDEPENDENCE!r} needs model = 'TwoPart'.")
        if not self.table.bayesian and "prior" in self.table.arguments:
            raise OptionError(f"method = {method!r} uses no prior.")
        check_choice("start", options.get("start", "twostep"), ("twostep", "search"))
        check_choice("cov", options.get("cov", "hessian"), ("hessian", "opg"))
        possible = ["lr"] * bool(layout.correlation_slots) + ["normality"] * (
            layout.law == Student() and not self.nu
        )
        for test in self.tests if isinstance(self.tests, list) else [[self.tests]]:
            check_choice("tests", test, possible, " for this model, or is not in a list")
        limit = options.get("atanh_limit", 1)
        if not (isinstance(limit, int | float) and limit > 0):
            raise OptionError(f"atanh_limit must be a positive number, not {limit!r}.")
        if self.table.bayesian:
            check_run(options, self._width(rows))
            shapes = dict.fromkeys(columns, jax.ShapeDtypeStruct((rows,), float))
            jax.eval_shape(lambda c: self._prior(self.data(c)), shapes)

    def _width(self, rows: int) -> int:
        """About how many numbers a draw stores."""
        points = sum(term.size or rows for term in self.layout.smooths)
        slots = getattr(self._kernel.law, "size", 0)
        return self.layout.size + points + slots * len(self.layout) ** 2

    def working_bytes(self, rows: int) -> int:
        """A generous estimate of the device memory that one replication needs."""
        layout, settings = self.layout, DEFAULT_RUN | self.table.options
        dense = sum(term.size for term in layout.smooths if term.dense)
        slots = getattr(self._kernel.law, "size", 0) if self.table.bayesian else 0
        per_row = 200 + 10 * (layout.size + dense + slots) + 1000 * (layout.intervals_per_row == 2)
        per_row *= 20 if layout.counts else 1
        if not self.table.bayesian:
            return 8 * rows * per_row
        per_draw = 4 * self._width(rows)
        return 8 * settings["chains"] * (rows * per_row + settings["draws"] * per_draw)

    def data(self, columns: Mapping[str, Array]) -> SystemData:
        rows, designs, values = len(next(iter(columns.values()))), [], []
        for name in self.structure.order:
            response, source = self.structure.equations[name], self.structure.inferred_from(name)
            left: Any = self.structure.equations[source or name].parsed.response
            value = terms.evaluate(left, columns)
            if source is not None:
                value = jnp.isfinite(value).astype(value.dtype)
            elif response.positive is not None or response.levels:
                listed = response.levels or (np.nan, response.positive)
                coded = sum(code * (value == level) for code, level in enumerate(listed))
                value = jnp.where(jnp.isnan(value), jnp.nan, coded)
            if response.kind == "binary":
                # Anything but 0 and 1 fails the replication, where it would be misread.
                value = jnp.where((value == 0) | (value == 1), value, jnp.nan)
            elif response.kind == "count":
                value = jnp.where((value >= 0) & (value % 1 == 0), value, jnp.nan)
            designs.append(terms.design_matrix(response.parsed.terms, columns, rows))
            values.append(value)
        data = system_data(self.layout, designs, values)
        sized = tuple(replace(term, size=term.size or rows) for term in self.layout.smooths)
        arrays = tuple(
            smooths.term_data(term, columns, data.observed[own.equation], own.size)
            for (_, term), own in zip(self.smooths, sized, strict=True)
        )
        return data._replace(layout=replace(self.layout, smooths=sized), smooths=arrays)

    def _reported(self, values: Array, to_user: Array | None) -> Array:
        """The entries of `kinds`, from the engine's natural parameters."""
        if to_user is not None:
            values = values.at[: len(to_user)].set(to_user @ values[: len(to_user)])
        named = dict(zip((label.name for label in self.report.labels), values, strict=True))
        if "lambda" in self.kinds:
            named["lambda"] = named["sigma"] * named["rho"]
        if LOG_SD in self.kinds:
            named[LOG_SD] = jnp.log(named["sigma"]) - 0.5 * jnp.log1p(-2 / named["nu"])
        return jnp.stack([named[label] for label in self.kinds if label in named])

    def _two_step(self, data: SystemData, to_user: Array | None) -> Row:
        fit = two_step(data)
        values = jnp.append(fit.coefficients[:-1], jnp.stack([fit.sigma, fit.rho]))
        covariance = fit.covariance
        if to_user is not None:
            jacobian = linalg.block_diagonal(to_user, jnp.eye(1, dtype=to_user.dtype))
            covariance = jacobian @ covariance @ jacobian.T
        errors = jnp.sqrt(jnp.diagonal(covariance))
        ordered = jnp.append(errors[:-1], jnp.full(2, jnp.nan))[np.array(self.report.order)]
        return {
            "estimate": self._reported(values, to_user),
            "std_error": jnp.append(ordered, errors[-1]),
            "status": fit.status,
            SUSPICIOUS: separation.system_looks_separated(data, values, fit.covariance),
        }

    def _maximum_likelihood(self, data: SystemData, to_user: Array | None) -> Row:
        layout, options = self.layout, self.table.options
        held = {layout.size - 1: 1 / self.nu} if self.nu else {}
        nulls = {
            "lr": dict.fromkeys(layout.correlation_slots.values(), 0.0),
            "normality": {layout.size - 1: 0.0},
        }
        boxes = [box_with(layout, held | more) for more in [{}, *(nulls[t] for t in self.tests)]]
        start, objective = start_position(data), likelihood_objective(data)
        stacked = Box(
            *(jnp.asarray(np.stack(limits), start.dtype) for limits in zip(*boxes, strict=True))
        )

        slots = list(layout.correlation_slots.values())

        def climb(box: Box) -> Any:
            if options.get("start") == "search":
                return highest(search(objective, start, box, slots, search_grid(len(slots))))
            return newton(objective, start, box)

        ends = lax.map(climb, stacked)
        first = jax.tree.map(lambda field: field[0], (ends, stacked))
        maximum = assess(first[0], first[1], lambda covariance: is_flat(covariance, data))
        covariance = maximum.covariance
        if options.get("cov") == "opg":
            covariance = outer_product_covariance(maximum, data) + 0 * covariance
        estimate, slope = jax.linearize(
            lambda at: self._reported(natural(layout, at), to_user), maximum.position
        )
        jacobian = jax.vmap(slope, out_axes=1)(jnp.eye(layout.size, dtype=start.dtype))
        ratios = jnp.where(ends.converged[1:], 2 * (ends.value[0] - ends.value[1:]), jnp.nan)
        suspicious = separation.system_looks_separated(data, maximum.position, maximum.covariance)
        # On a boundary, such as rho = 1, the covariance is no guide.
        suspicious |= maximum.status != Status.CONVERGED
        row = likelihood_row(estimate, jacobian, covariance, maximum)
        return row | {"ratios": ratios, SUSPICIOUS: suspicious}

    @cached_property
    def _kernel(self) -> Any:
        return choose_kernel(self.table.sampler, self.layout, self.errors, self.nu)

    def _prior(self, data: SystemData) -> Any:
        stated, report = priors.as_prior(self.table.arguments.get("prior")), self.report
        free_scale = self._kernel.law.free_scale
        return resolve_prior(
            stated,
            self.structure,
            data,
            report.labels,
            report.to_user,
            self.errors,
            self.nu,
            free_scale,
        )

    def _posterior(self, key: Array, inputs: SystemInputs) -> Row:
        data, prior, to_user, true_functions = inputs
        output = run(self._kernel, key, data, prior, **DEFAULT_RUN | self.table.options)
        record, errors = output.draws, []
        others = [record["components"]] if "components" in record else []
        others += [record[f"smoothness_{k}"] / own.reach for k, own in enumerate(data.smooths)]
        values = jax.vmap(jax.vmap(lambda draw: self._reported(draw, to_user)))(record["values"])
        values = jnp.concatenate([values, *(draws[..., None] for draws in others)], axis=-1)
        for k, truth in zip(self._scored, true_functions, strict=True):
            rows = data.smooths[k], data.observed[data.layout.smooths[k].equation]
            errors.append(
                smooths.function_error(record[f"function_{k}"].mean((0, 1)), truth, *rows)
            )
        return posterior_row(values, self.level, errors)

    def prepare(self, columns: Mapping[str, Array], whiten: bool = False) -> SystemInputs:
        """The data and the prior; with `whiten`, for orthogonal regressors."""
        data, to_user = self.data(columns), None
        prior = self._prior(data) if self.table.bayesian else None
        if whiten:
            data, to_user = whiten_system(data)
            if prior is not None:
                prior = prior._replace(coefficients=whiten_prior(prior.coefficients, to_user))
        scored = [self.smooths[k] for k in self._scored]
        names = [smooths.truth_column(name, term.covariate.text) for name, term in scored]
        return SystemInputs(data, prior, to_user, [columns.get(n, jnp.zeros(())) for n in names])

    def estimate(self, key: Array, inputs: SystemInputs) -> Row:
        if self.table.bayesian:
            return self._posterior(key, inputs)
        method = self._two_step if self.table.method == "twostep" else self._maximum_likelihood
        return method(inputs.data, inputs.to_user)

    def is_separated(self, columns: Mapping[str, Array]) -> Array:
        return separation.system_is_separated(self.data(columns))
