"""Maximum likelihood, for every model that has one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxsel.data.source import Source
from jaxsel.estimators.base import Estimable, Estimates
from jaxsel.estimators.covariance import RobustEstimator, Spread
from jaxsel.estimators.maxima import DEFAULT_ITERATIONS, Climber, mode_findings, tolerance
from jaxsel.estimators.refinement import Accuracy, checked, for_search, refined
from jaxsel.estimators.restrictions import (
    Constraints,
    Fixed,
    Restrictions,
    restriction_notes,
    restrictions_on,
    stated_constraints,
    stated_fixed,
)
from jaxsel.estimators.starts import Start, stated_position, stated_values
from jaxsel.estimators.tests import (
    Row,
    dependence_wald,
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
from jaxsel.mle import twostep
from jaxsel.mle.maximize import Maximum
from jaxsel.mle.optimize import Optimum, newton
from jaxsel.mle.search import highest
from jaxsel.mle.status import Status
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import item, map_stack, namespace, on_host, stacked
from jaxsel.problem import Problem
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit
from jaxsel.results.intervals import ONE_SIDED


class _Details(NamedTuple):
    ends: Optimum
    maximum: Maximum
    spread: Spread
    two_step: twostep.TwoStep | None
    accuracy: Accuracy | None = None


def _family(problem: Problem) -> Family:
    if problem.family is None:
        raise OptionError("This model has no likelihood, so it cannot use method='ml'.")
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
    fixed: Fixed | None = None
    constraints: Constraints | None = None

    def _restrictions(self, problem: Problem) -> Restrictions:
        _family(problem)
        stated = stated_fixed(self.fixed), stated_constraints(self.constraints)
        return restrictions_on(problem, *stated)

    def test_names(self, problem: Problem, restrictions: Restrictions) -> list[str]:
        """The likelihood-ratio tests that are made. Those have no place beside robust errors."""
        possible = restrictions.tests if self.trusts_model(problem) else []
        if self.tests is None:
            return possible
        if not isinstance(self.tests, list | tuple):
            raise OptionError(f"tests= must be a list such as ['lr'], not {self.tests!r}.")
        if self.tests and not possible:
            raise OptionError(
                "tests= is not supported here: this model has no likelihood-ratio test, its "
                "parameter is fixed, or the standard errors are robust."
            )
        for test in self.tests:
            check_choice("tests", test, possible, " for this model")
        return list(self.tests)

    def nulls(self, problem: Problem) -> list[tuple[str, list[str]]]:
        """Each of those tests, with the labels of the parameters that its null holds."""
        restrictions = self._restrictions(problem)
        names = self.test_names(problem, restrictions)
        return [(name, restrictions.tested(name, problem)) for name in names]

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem:
        model.require_likelihood(problem)
        check_choice("optimizer", self.optimizer, ("newton", "lbfgs"))
        check_count("max_iterations", self.max_iterations, 1)
        if isinstance(self.start, str):
            check_choice("start", self.start, ("search", "twostep"), " (values are also accepted)")
        else:
            stated_values(self.start, problem.report)
        problem = super().prepare(problem, model, source)
        self.test_names(problem, self._restrictions(problem))
        return problem

    def _default_start(
        self, problem: Problem, restrictions: Restrictions
    ) -> tuple[Array, twostep.TwoStep | None]:
        """With it come the two-step estimates, if their test is wanted in Heckman's own model."""
        data, restricted = problem.data, restrictions.held or restrictions.equation_count
        wanted = self.tests is None and self.trusts_model(problem) and not restricted
        if wanted and problem.has_two_step and data.layout.equations[-1].observed_if:
            probit = twostep.probit_step(data, tolerance(data))
            return twostep.start_position(data, probit), sound_two_step(data, probit)
        return namespace(data).asarray(_family(problem).start(data)), None

    def _climber(self, problem: Problem, restrictions: Restrictions) -> Climber:
        searching = isinstance(self.start, str) and self.start == "search"
        family, limit = _family(problem), int(self.max_iterations)
        held, plane = restrictions.held, restrictions.plane
        return Climber(family, problem.data, searching, limit, self.progress, held, plane)

    def _spread(
        self,
        key: Array | None,
        problem: Problem,
        restrictions: Restrictions,
        maximum: Maximum,
        jacobian: Array,
    ) -> Spread:
        """Of the natural parameters."""
        family, data, xp = _family(problem), problem.data, namespace(maximum)
        kind, unusable = self.covariance_kind(problem), maximum.status > Status.BOUNDARY
        box, plane = restrictions.box, restrictions.plane
        if kind == "hessian":
            return Spread(jacobian @ maximum.covariance @ jacobian.T)
        if on_host(data) and unusable:
            return Spread(np.nan * jacobian @ jacobian.T)

        def refit(weight: Array) -> tuple[Array, Array]:
            again = replace(self._climber(problem, restrictions), data=problem.reweighted(weight))
            end = again.on_plane(newton(again.objective, maximum.position, box))
            return family.at_maximum(end.position, data, box)[0], again.assess(end, box).status

        def influence() -> Array:
            return jacobian @ maximum.covariance @ family.scores(maximum.position, data)

        if kind == "opg":
            both = xp.outer(maximum.free, maximum.free)
            products = linalg.gram(family.scores(maximum.position, data), problem.weight)
            if plane is not None:
                products = plane.information(products)
                jacobian = jacobian @ plane.projection
            products = xp.where(both, products, xp.eye(len(both), dtype=products.dtype))
            spread = Spread(jacobian @ xp.where(both, linalg.inverse(products), 0) @ jacobian.T)
        else:
            spread = self.spread(key, problem, influence, refit)
        moved = xp.any((jacobian != 0) & maximum.free, axis=1)
        covariance = xp.where(xp.outer(moved, moved), spread.covariance, 0)
        return spread._replace(covariance=xp.where(unusable, xp.nan, covariance))

    def run(self, key: Array | None, problem: Problem) -> Estimates:
        family, data, xp = _family(problem), problem.data, namespace(problem.data)
        restrictions, problem = self._restrictions(problem), for_search(problem)
        default, two_step = self._default_start(problem, restrictions)
        box, names = restrictions.box, self.test_names(problem, restrictions)
        nulls = [restrictions.null_box(name) for name in names]
        climber = self._climber(problem, restrictions)
        start = default
        if not isinstance(self.start, str):
            start = stated_position(self.start, default, family, problem)
        if self.optimizer == "lbfgs":
            start = climber.lbfgs_position(start, box)

        # The null of "lr" holds the correlations, so it needs no scan over them.
        plans = [(start, box, xp.array(True))]
        plans += [(default, n, xp.array(x != "lr")) for x, n in zip(names, nulls, strict=True)]
        ends = map_stack(lambda plan: climber.climb(*plan), stacked(plans))
        ends, problem, accuracy = refined(problem, climber, ends, [plan[:2] for plan in plans])
        best = map_stack(highest, ends)
        maximum = checked(climber.assess(item(best, 0), box), climber)
        ratios = xp.where(best.converged[1:], 2 * (best.value[0] - best.value[1:]), xp.nan)

        natural, jacobian = family.at_maximum(maximum.position, data, box)
        spread = self._spread(key, problem, restrictions, maximum, jacobian)
        edge = _on_edge(natural, problem)
        covariance = xp.where(edge[:, None] | edge, 0, spread.covariance)
        to_user, suspicious = problem.report.jacobian(natural), None
        if not on_host(data):
            suspicious = family.looks_separated(data, maximum.position, maximum.covariance)
        if suspicious is not None:
            # On a boundary, such as rho = 1, the covariance is no guide.
            suspicious |= maximum.status != Status.CONVERGED
        values, covariance = restrictions.reported(
            problem.report.values(natural), to_user @ covariance @ to_user.T, problem
        )
        return Estimates(
            values,
            covariance,
            maximum.status,
            problem.user_loglik(maximum.loglik),
            ratios,
            suspicious=suspicious,
            details=_Details(item(ends, 0), maximum, spread, two_step, accuracy),
        )

    def _tests(self, found: Estimates, problem: Problem, rhos: list[str]) -> dict[str, Row]:
        """`rhos` are the correlations, or the like, that the null of no selection holds."""
        assert found.values is not None and found.covariance is not None
        rows: dict[str, Row] = {}
        kinds = [problem.report.kinds[label] for label in rhos]
        null = " = ".join([*rhos, "1" if "theta>=1" in kinds else "0"])
        if rhos:
            places = [list(problem.report.kinds).index(label) for label in rhos]
            block = np.asarray(found.covariance)[np.ix_(places, places)]
            rows |= dependence_wald(null, kinds[0], np.asarray(found.values)[places], block)
        ratios = np.asarray(found.ratios)
        for (name, labels), ratio in zip(self.nulls(problem), ratios, strict=True):
            if np.isfinite(ratio):
                own = [problem.report.kinds[label] for label in labels]
                rows[name] = likelihood_ratio_row(name, ratio, null, own)
        first = _Details(*found.details).two_step
        if first is not None and first.status <= Status.BOUNDARY:
            rows |= lambda_test(first, first.covariance, problem)
        return rows

    def present(self, found: Estimates, problem: Problem, model: Estimable) -> Fit:
        ends, maximum, spread, _, accuracy = _Details(*found.details)
        if found.status == Status.FAILED:
            raise EstimationError(
                "The likelihood is not finite at the start values. Try others, or look for "
                "extreme values in the data."
            )
        kinds, restrictions = problem.report.kinds, self._restrictions(problem)
        box = restrictions.box
        values, estimated = np.asarray(found.values), np.asarray(box.lower < box.upper)
        stopped, cautions = estimated & ~np.asarray(maximum.free), []
        if stopped.any():
            messages = model.boundary_messages(dict(zip(kinds, values, strict=True)), stopped)
            cautions = [Caution("boundary", BoundaryWarning, message) for message in messages]

        rhos = restrictions.tested("lr", problem)
        reached = found.status <= Status.SINGULAR
        table = table_of_tests(self._tests(found, problem, rhos) if reached else {})
        modes = self._climber(problem, restrictions).mode_table(ends, box, problem)
        mode_cautions, mode_notes = mode_findings(modes, rhos)
        cautions += [*model.estimate_cautions(values), *_failure_cautions(maximum), *mode_cautions]
        cautions += [*self.spread_cautions(spread, problem), *model.design_cautions()]
        fixed, constraints = stated_fixed(self.fixed), stated_constraints(self.constraints)
        one_sided = any(kinds[label] in ONE_SIDED for label in rhos)
        notes = restriction_notes(fixed, constraints)
        notes += [*describe_tests(table, model.effect, one_sided), *mode_notes]
        if accuracy is not None and found.status <= Status.BOUNDARY:
            cautions += accuracy.cautions()
            notes.append(accuracy.describe(problem.loglik_scale))
        for block in restrictions.blocks:
            if block.fixed is not None:
                notes.append(f"{block.name} is fixed, so it has no standard error.")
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
            parameter_count=int(estimated.sum()) - restrictions.equation_count,
            modes=modes,
            tests=table,
            fixed=fixed,
            constraints=constraints,
        )
