"""Maximum likelihood, for every model that has one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxsel.data.source import Source
from jaxsel.estimators.base import Estimable, Estimates
from jaxsel.estimators.covariance import RobustEstimator, Spread
from jaxsel.estimators.maxima import (
    DEFAULT_ITERATIONS,
    Climber,
    lbfgs_position,
    mode_findings,
    tolerance,
)
from jaxsel.estimators.starts import Start, stated_position, stated_values
from jaxsel.estimators.tests import (
    Row,
    correlation_wald,
    describe_tests,
    likelihood_ratio_row,
    table_of_tests,
)
from jaxsel.estimators.two_step import lambda_test, sound_two_step
from jaxsel.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    OptionError,
    check_choice,
    check_count,
)
from jaxsel.families.base import Family
from jaxsel.latent.blocks import block_limits
from jaxsel.mle import twostep
from jaxsel.mle.maximize import Maximum
from jaxsel.mle.optimize import Box, Optimum, newton
from jaxsel.mle.search import highest
from jaxsel.mle.status import Status
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import item, map_stack, namespace, on_host, stacked
from jaxsel.problem import Problem
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit


class _Details(NamedTuple):
    ends: Optimum
    box: Box
    maximum: Maximum
    spread: Spread
    two_step: twostep.TwoStep | None


def _family(problem: Problem) -> Family:
    if problem.family is None:
        raise OptionError("This model has no likelihood, and so no method='ml'.")
    return problem.family


def _on_edge(values: Array, problem: Problem) -> Array:
    """The natural parameters that are at an end of their range, and so have no variance."""
    kinds = np.array([label.kind for label in problem.report.labels])
    size = namespace(values).abs(values)
    return ((kinds == "sigma") & ~(size > 0)) | ((kinds == "rho") & ~(size < 1))


def _failure_cautions(maximum: Maximum) -> list[Caution]:
    """What to say of a maximisation that found a ridge, or nothing."""
    if maximum.status == Status.SINGULAR:
        message = "The likelihood is flat in some direction, so the estimates are not unique and "
        message += "have no standard errors. The model is not identified by these data."
        return [Caution("singular", IdentificationWarning, message)]
    if maximum.status == Status.NOT_CONVERGED:
        message = f"The optimiser stopped after {maximum.iterations} iterations, short of a "
        message += "maximum. Do not use these estimates. Try other start values or a simpler model."
        return [Caution("not_converged", ConvergenceWarning, message)]
    return []


@dataclass(frozen=True, eq=False)
class MaximumLikelihood(RobustEstimator):
    """The options are those of `Model.fit`."""

    name: ClassVar[str] = "ml"
    plain_covariances: ClassVar[tuple[str, ...]] = ("hessian", "opg")

    start: Start = "search"
    optimizer: str = "newton"
    max_iterations: int = DEFAULT_ITERATIONS
    tests: Sequence[str] | None = None

    def test_names(self, problem: Problem) -> list[str]:
        """The likelihood-ratio tests that are made. Those have no place beside robust errors."""
        blocks = _family(problem).blocks(problem.data)
        possible = [block.test for block in blocks if block.test and block.fixed is None]
        possible = list(dict.fromkeys(possible)) if self.trusts_model(problem) else []
        if self.tests is None:
            return possible
        if not isinstance(self.tests, list | tuple):
            raise OptionError(f"tests is a list such as ['lr'], not {self.tests!r}.")
        if self.tests and not possible:
            raise OptionError(
                "tests= is not supported here: this model has no likelihood-ratio test, or the "
                "standard errors are robust."
            )
        for test in self.tests:
            check_choice("tests", test, possible, " for this model")
        return list(self.tests)

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem:
        model.require_likelihood(problem)
        check_choice("optimizer", self.optimizer, ("newton", "lbfgs"))
        check_count("max_iterations", self.max_iterations, 1)
        if isinstance(self.start, str):
            check_choice("start", self.start, ("search", "twostep"), " (values are also accepted)")
        else:
            stated_values(self.start, problem.report)
        problem = super().prepare(problem, model, source)
        self.test_names(problem)
        return problem

    def _default_start(self, problem: Problem) -> tuple[Array, twostep.TwoStep | None]:
        """With it come the two-step estimates, if their test is wanted."""
        data = problem.data
        if problem.has_two_step and self.tests is None and self.trusts_model(problem):
            probit = twostep.probit_step(data, tolerance(data))
            return twostep.start_position(data, probit), sound_two_step(data, probit)
        return namespace(data).asarray(_family(problem).start(data)), None

    def _climber(self, problem: Problem) -> Climber:
        searching = isinstance(self.start, str) and self.start == "search"
        family, limit = _family(problem), int(self.max_iterations)
        return Climber(family, problem.data, searching, limit, self.progress)

    def _spread(
        self, key: Array | None, problem: Problem, maximum: Maximum, box: Box, jacobian: Array
    ) -> Spread:
        """Of the natural parameters."""
        family, data, xp = _family(problem), problem.data, namespace(maximum)
        kind, unusable = self.covariance_kind(problem), maximum.status > Status.BOUNDARY
        if kind == "hessian":
            return Spread(jacobian @ maximum.covariance @ jacobian.T)
        if on_host(data) and unusable:
            return Spread(np.nan * jacobian @ jacobian.T)

        def refit(weight: Array) -> tuple[Array, Array]:
            again = replace(self._climber(problem), data=problem.reweighted(weight))
            end = newton(family.objective(again.data), maximum.position, box)
            return family.at_maximum(end.position, data, box)[0], again.assess(end, box).status

        def influence() -> Array:
            return jacobian @ maximum.covariance @ family.scores(maximum.position, data)

        if kind == "opg":
            both = xp.outer(maximum.free, maximum.free)
            products = linalg.gram(family.scores(maximum.position, data), problem.weight)
            products = xp.where(both, products, xp.eye(len(both), dtype=products.dtype))
            spread = Spread(jacobian @ xp.where(both, linalg.inverse(products), 0) @ jacobian.T)
        else:
            spread = self.spread(key, problem, influence, refit)
        moved = xp.any((jacobian != 0) & maximum.free, axis=1)
        covariance = xp.where(xp.outer(moved, moved), spread.covariance, 0)
        return spread._replace(covariance=xp.where(unusable, xp.nan, covariance))

    def run(self, key: Array | None, problem: Problem) -> Estimates:
        family, data, xp = _family(problem), problem.data, namespace(problem.data)
        default, two_step = self._default_start(problem)
        blocks, names = family.blocks(data), self.test_names(problem)
        box, *nulls = (
            Box(*(xp.asarray(limit, default.dtype) for limit in block_limits(blocks, null)))
            for null in (None, *names)
        )
        start = default
        if not isinstance(self.start, str):
            start = stated_position(self.start, default, family, problem)
        if self.optimizer == "lbfgs":
            start = lbfgs_position(family, data, start, box)

        # The null of "lr" holds the correlations, so it needs no scan over them.
        climber = self._climber(problem)
        plans = [(start, box, xp.array(True))]
        plans += [(default, n, xp.array(x != "lr")) for x, n in zip(names, nulls, strict=True)]
        ends = map_stack(lambda plan: climber.climb(*plan), stacked(plans))
        best = map_stack(highest, ends)
        maximum = climber.assess(item(best, 0), box)
        ratios = xp.where(best.converged[1:], 2 * (best.value[0] - best.value[1:]), xp.nan)

        natural, jacobian = family.at_maximum(maximum.position, data, box)
        spread = self._spread(key, problem, maximum, box, jacobian)
        edge = _on_edge(natural, problem)
        covariance = xp.where(edge[:, None] | edge, 0, spread.covariance)
        to_user, suspicious = problem.report.jacobian(natural), None
        if not on_host(data):
            suspicious = family.looks_separated(data, maximum.position, maximum.covariance)
        if suspicious is not None:
            # On a boundary, such as rho = 1, the covariance is no guide.
            suspicious |= maximum.status != Status.CONVERGED
        return Estimates(
            problem.report.values(natural),
            to_user @ covariance @ to_user.T,
            maximum.status,
            problem.user_loglik(maximum.loglik),
            ratios,
            suspicious=suspicious,
            details=_Details(item(ends, 0), box, maximum, spread, two_step),
        )

    def _tests(self, found: Estimates, problem: Problem, rhos: list[str]) -> dict[str, Row]:
        """`rhos` are the correlations that are zero under the null of no selection."""
        assert found.values is not None and found.covariance is not None
        rows: dict[str, Row] = {}
        null = " = ".join([*rhos, "0"])
        if rhos:
            places = [list(problem.report.kinds).index(label) for label in rhos]
            block = np.asarray(found.covariance)[np.ix_(places, places)]
            rows |= correlation_wald(null, np.asarray(found.values)[places], block)
        for name, ratio in zip(self.test_names(problem), np.asarray(found.ratios), strict=True):
            if np.isfinite(ratio):
                rows[name] = likelihood_ratio_row(name, ratio, null, len(rhos))
        first = _Details(*found.details).two_step
        if first is not None and first.status <= Status.BOUNDARY:
            rows |= lambda_test(first.coefficients[-1], first.covariance[-1, -1])
        return rows

    def present(self, found: Estimates, problem: Problem, model: Estimable) -> Fit:
        ends, box, maximum, spread, _ = _Details(*found.details)
        if found.status == Status.FAILED:
            raise EstimationError(
                "The likelihood is not finite at the start values. Try others, or look for "
                "extreme values in the data."
            )
        kinds, blocks = problem.report.kinds, _family(problem).blocks(problem.data)
        values, estimated = np.asarray(found.values), np.asarray(box.lower < box.upper)
        stopped, cautions = estimated & ~np.asarray(maximum.free), []
        if stopped.any():
            messages = model.boundary_messages(dict(zip(kinds, values, strict=True)), stopped)
            cautions = [Caution("boundary", BoundaryWarning, message) for message in messages]

        tested = any(block.test == "lr" and block.fixed is None for block in blocks)
        rhos = [label for label, kind in kinds.items() if kind == "rho" and tested]
        reached = found.status <= Status.SINGULAR
        table = table_of_tests(self._tests(found, problem, rhos) if reached else {})
        modes = self._climber(problem).mode_table(ends, box, problem)
        mode_cautions, mode_notes = mode_findings(modes, rhos)
        cautions += [*_failure_cautions(maximum), *mode_cautions]
        cautions += [*self.spread_cautions(spread, problem), *model.design_cautions()]
        fixed = [block.name for block in blocks if block.fixed is not None]
        notes = [*describe_tests(table, model.effect), *mode_notes]
        notes += [f"{name} is fixed, so it has no standard error." for name in fixed]
        return Fit(
            model=model,  # type: ignore[arg-type]
            method=self.name,
            kinds=kinds,
            nobs=model.nobs,
            doubts=tuple(cautions),
            notes=(*notes, *model.notes()),
            estimates=values,
            covariance=np.asarray(found.covariance),
            cov_type=self.covariance_words(problem),
            loglik=float(problem.user_loglik(maximum.loglik)),
            parameter_count=int(estimated.sum()),
            modes=modes,
            tests=table,
        )
