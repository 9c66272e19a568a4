"""A study's estimators, run on the device: simulated columns in, a row of results out."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data.simulated import SimulatedSource
from jaxsel.estimators.base import Estimates, Estimator
from jaxsel.estimators.likelihood import MaximumLikelihood
from jaxsel.estimators.sampling import Sampling
from jaxsel.exceptions import DataWarning, OptionError, warn
from jaxsel.latent.system import SystemData
from jaxsel.mle.status import Status
from jaxsel.models.catalogue import model_class
from jaxsel.models.system.base import StatedSystem
from jaxsel.problem import Problem
from jaxsel.studies.config.limits import check_run_length
from jaxsel.studies.config.schema import Estimation
from jaxsel.studies.running.rows import Row, estimates_row, failed_if_undefined, posterior_row
from jaxsel.studies.simulation import smooths

LOG_SD = "log(sd)"
#: Where a study's defaults differ from those of one fit.
_DEFAULTS: dict[type[Estimator], dict[str, object]] = {
    MaximumLikelihood: {"start": "twostep", "tests": []},
    Sampling: {"chains": 2},
}
#: Reported by `sample`, but not kept by a study.
_NOT_KEPT = "concentration"


class Inputs(NamedTuple):
    """One data set, ready to estimate. `sound` is false if a table like it would be refused."""

    problem: Problem
    sound: Array
    true_functions: list[Array]


def _with_log_sd(found: Estimates, labels: list[str]) -> Estimates:
    """Append the log standard deviation of t errors, by the delta method."""
    assert found.values is not None and found.covariance is not None
    places = np.array([labels.index("sigma"), labels.index("nu")])
    value, slopes = jax.value_and_grad(lambda at: jnp.log(at[0]) - 0.5 * jnp.log1p(-2 / at[1]))(
        found.values[places]
    )
    variance = slopes @ found.covariance[np.ix_(places, places)] @ slopes
    covariance = jnp.diag(jnp.append(jnp.diagonal(found.covariance), variance))
    return found._replace(values=jnp.append(found.values, value), covariance=covariance)


class StudyEstimator:
    """One entry of a study's `estimators`, checked in full.

    Args:
        table: the entry.
        columns, rows: the names and the length of the simulated columns.
        counts: column -> its number of distinct values, where that is known and small.
        has_truth: whether the columns can include the true smooth terms.
        level: that of credible intervals.

    Attributes:
        kinds: label -> kind, for each entry of a row's estimates.
        tests: for each of a row's likelihood ratios, its name and the labels that its null holds.
    """

    def __init__(
        self,
        table: Estimation,
        columns: Iterable[str],
        rows: int,
        counts: Mapping[str, int],
        has_truth: bool,
        level: float,
    ) -> None:
        self.table, self.counts, self.level = table, counts, level
        self.model = model_class(table.model).without_data(table.arguments)
        options = dict(table.options)
        limit = options.pop("atanh_limit", 1)
        if not (isinstance(limit, int | float) and limit > 0):
            raise OptionError(f"atanh_limit must be a positive number, not {limit!r}.")
        if not table.bayesian and "prior" in table.arguments:
            raise OptionError(f"method = {table.method!r} uses no prior.")
        kind = table.estimator_class
        if table.bayesian:
            options["method"] = table.sampler
        self.estimator = kind.with_options(_DEFAULTS.get(kind, {}) | options)
        self.tests: list[tuple[str, list[str]]] = []

        self.smooths = self.model.stated.smooths if isinstance(self.model, StatedSystem) else []
        self._scored = [
            k for k, (_, term) in enumerate(self.smooths) if has_truth and term.covariate.bare
        ]
        shapes = dict.fromkeys(columns, jax.ShapeDtypeStruct((rows,), float))
        self._learn(jax.eval_shape(self._checked, shapes), rows)

    def _checked(self, columns: Mapping[str, Array]) -> Problem:
        source = SimulatedSource(columns, self.counts)
        problem = self.estimator.prepare(self.model.problem(source), self.model, source)
        for doubt in dict.fromkeys(source.doubts):
            warn(DataWarning(doubt))
        if isinstance(self.estimator, MaximumLikelihood) and "tests" in self.table.options:
            self.tests = self.estimator.nulls(problem)
        return problem

    def _learn(self, problem: Problem, rows: int) -> None:
        """Take the labels, and a generous estimate of the work for each row, from the shapes."""
        self.kinds = {k: v for k, v in self.estimator.labels(problem).items() if k != _NOT_KEPT}
        student = isinstance(self.model, StatedSystem) and self.model.error_model.student
        if student and isinstance(self.estimator, MaximumLikelihood) and "sigma" in self.kinds:
            self.kinds[LOG_SD] = "derived"
        for name, term in (self.smooths[k] for k in self._scored):
            self.kinds[f"rmse[{term.label(name)}]"] = "hyperparameter"

        self._per_row, self._stored = 200 + 30 * len(self.kinds) ** 2, 0
        if isinstance(self.model, StatedSystem) and isinstance(problem.data, SystemData):
            layout = problem.data.layout
            columns = layout.size + self.model.error_model.slots
            columns += sum(term.size for term in layout.smooths if term.dense)
            self._per_row = 200 + 10 * columns
            if layout.intervals_per_row == 2:
                self._per_row += 1000
            if layout.simulated:
                self._per_row += 30 * len(layout) ** 4
            if layout.counts:
                self._per_row *= 20
        if isinstance(self.estimator, Sampling) and problem.sampler is not None:
            sizes = self.estimator.sizes
            check_run_length(sizes)
            self._per_row *= sizes["chains"]
            self._stored = 2 * sizes["chains"] * sizes["draws"] * problem.sampler.width

    def working_bytes(self, rows: int) -> int:
        """A generous estimate of the device memory that one replication needs."""
        return 8 * (rows * self._per_row + self._stored)

    def prepare(self, columns: Mapping[str, Array], whiten: bool = False) -> Inputs:
        """With `whiten`, the regressors are made orthogonal."""
        source = SimulatedSource(columns, self.counts, whiten)
        problem = self.estimator.prepare(self.model.problem(source), self.model, source)
        scored = [self.smooths[k] for k in self._scored]
        names = [smooths.truth_column(name, term.covariate.text) for name, term in scored]
        return Inputs(problem, source.sound, [columns.get(name, jnp.zeros(())) for name in names])

    def _posterior_row(self, found: Estimates, inputs: Inputs) -> Row:
        assert found.draws is not None
        data, errors = inputs.problem.data, []
        for k, truth in zip(self._scored, inputs.true_functions, strict=True):
            mean = found.details[0][f"function_{k}"].mean((0, 1))
            observed = data.observed[data.layout.smooths[k].equation]
            errors.append(smooths.function_error(mean, truth, data.smooths[k], observed))
        kept = [label != _NOT_KEPT for label in self.estimator.labels(inputs.problem)]
        return posterior_row(found.draws[..., np.flatnonzero(kept)], self.level, errors)

    def estimate(self, key: Array, inputs: Inputs) -> Row:
        found = self.estimator.run(key, inputs.problem)
        if found.draws is not None:
            row = self._posterior_row(found, inputs)
        else:
            found = failed_if_undefined(found)
            if LOG_SD in self.kinds:  # A sound fit has none if nu is below two.
                found = _with_log_sd(found, list(self.kinds))
            row = estimates_row(found)
        return row | {"status": jnp.where(inputs.sound, row["status"], Status.FAILED)}

    def is_separated(self, columns: Mapping[str, Array]) -> Array:
        problem = self.model.problem(SimulatedSource(columns, self.counts))
        return problem.family.is_separated(problem.data) if problem.family else jnp.array(False)
