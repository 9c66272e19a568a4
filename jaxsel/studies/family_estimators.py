"""Estimators of the models that are not latent systems, run on the device."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.data.formulas import Formula
from jaxsel.exceptions import DataError, OptionError, check_choice
from jaxsel.families.base import Family, estimate
from jaxsel.families.duration import DurationData
from jaxsel.mcmc.driver import run
from jaxsel.mle.status import Status
from jaxsel.studies import separation, terms
from jaxsel.studies.rows import (
    DEFAULT_RUN,
    SUSPICIOUS,
    Row,
    check_run,
    likelihood_row,
    posterior_row,
)
from jaxsel.studies.schema import Estimation
from jaxsel.studies.whitening import whiten_family


class SimulatedRows:
    """The twin of `jaxsel.data.rows.Rows` for simulated columns. Bad data clear `sound`."""

    array_module: Any = jnp

    def __init__(self, columns: Mapping[str, Array], categories: Mapping[str, int]) -> None:
        self.columns, self.counts = columns, categories
        self.sound: Any = True

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def regressors(self, formula: Formula, name: str) -> tuple[Any, np.ndarray, Sequence[str]]:
        matrix = terms.design_matrix(formula.terms, self.columns, len(self))
        return matrix, np.eye(len(matrix)), [terms.term_name(term) for term in formula.terms]

    def check_rank(self, matrix: Any, columns: Sequence[str], name: str) -> None:
        """A rank that is too low shows as a failed replication."""

    def numbers(self, expression: Expression) -> Array:
        return terms.evaluate(expression, self.columns)

    def binary(self, expression: Expression) -> Array:
        return self.categories(expression, (0, 1))[0].astype(float)

    def categories(self, expression: Expression, levels: Sequence[Any] | None = None) -> tuple:
        values = self.numbers(expression)
        if levels is None:
            # Unless the simulator tells how many there are, each row may be a group of its own.
            count = self.counts.get(expression.text, len(self) - 1)
            _, codes = jnp.unique(values, return_inverse=True, size=count)
            self.require(codes < count, "")
            return codes, tuple(range(count))
        if not all(isinstance(level, int | float) for level in levels):
            raise OptionError("In a study, levels are numbers, as all simulated columns are.")
        matches = values == np.array(levels)[:, None]
        self.require(matches.any(axis=0), "")
        return jnp.argmax(matches, axis=0), tuple(levels)

    def require(self, sound: Any, fault: str) -> None:
        if sound is False:
            raise DataError(f"{fault}.")
        self.sound &= jnp.all(sound)


class FamilyInputs(NamedTuple):
    """One data set, ready to estimate. `sound` is false if a table like it would be refused."""

    family: Family
    data: tuple
    prior: tuple
    sound: Array


class FamilyEstimator:
    """One entry of a study's `estimators`. It prepares one data set, and estimates it."""

    tests: Sequence[str] = ()
    smooths: Sequence[Any] = ()

    def __init__(
        self, model: Any, table: Estimation, categories: Mapping[str, int], level: float
    ) -> None:
        self.model, self.table = model.without_data(table.arguments), table
        self.categories, self.level = categories, level
        self.kinds: dict[str, str] = {}

    def check(self, columns: Iterable[str], rows: int) -> None:
        """Refuse anything that would fail, or be ignored, and learn the labels."""
        terms.check_expressions(self.model.expressions(), columns)
        if not self.table.bayesian:
            check_choice("method", self.table.method, ["ml"] * self.model.smooth + ["bayes"])
            for key in self.table.options.keys() | ({"prior"} & self.table.arguments.keys()):
                raise OptionError(f"method = 'ml' uses no {key} for this model.")

        def learn(simulated: Mapping[str, Array]) -> None:
            setup = self.model.set_up(SimulatedRows(simulated, self.categories))
            self.model.engine_prior(setup)
            self.kinds, self._width = setup.kinds, self.model.stored_width(setup)

        jax.eval_shape(learn, dict.fromkeys(columns, jax.ShapeDtypeStruct((rows,), float)))
        if self.table.bayesian:
            check_run(self.table.options, self._width)

    def working_bytes(self, rows: int) -> int:
        """A generous estimate of the device memory that one replication needs."""
        settings = DEFAULT_RUN | self.table.options
        work = rows * (200 + 30 * len(self.kinds) ** 2)
        return 8 * (
            work + self.table.bayesian * 4 * settings["chains"] * settings["draws"] * self._width
        )

    def prepare(self, columns: Mapping[str, Array], whiten: bool = False) -> FamilyInputs:
        """The data and the prior; with `whiten`, for orthogonal regressors."""
        rows = SimulatedRows(columns, self.categories)
        setup = self.model.set_up(rows)
        data = jax.tree.map(jnp.asarray, setup.data)
        prior = jax.tree.map(lambda x: jnp.asarray(x, float), self.model.engine_prior(setup))
        if whiten:
            data, prior = whiten_family(setup.family, data, prior)
        return FamilyInputs(setup.family, data, prior, jnp.asarray(rows.sound))

    def estimate(self, key: Array, inputs: FamilyInputs) -> Row:
        family, data, prior, sound = inputs
        if self.table.bayesian:
            kernel = self.model.kernel(self.table.sampler, family)
            output = run(kernel, key, data, prior, **DEFAULT_RUN | self.table.options)
            row = posterior_row(output.draws["values"], self.level)
        else:
            maximum, values, jacobian = estimate(data, family)
            row = likelihood_row(values, jacobian, maximum.covariance, maximum)
            if isinstance(data, DurationData):
                row[SUSPICIOUS] = separation.duration_looks_separated(data, maximum.covariance)
        return row | {"status": jnp.where(sound, row["status"], Status.FAILED)}

    def is_separated(self, columns: Mapping[str, Array]) -> Array:
        """Of the families with a maximum-likelihood estimator, just durations can be."""
        setup = self.model.set_up(SimulatedRows(columns, self.categories))
        return separation.duration_is_separated(setup.data, setup.family.discrete)
