"""Heckman's two-step estimator, and the starting values that it gives maximum likelihood."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsel.latent.layout import single_equation
from jaxsel.latent.responses import Binary, Ordered
from jaxsel.latent.system import SystemData
from jaxsel.mle import moments
from jaxsel.mle.derivatives import Argument
from jaxsel.mle.maximize import Maximum, maximize
from jaxsel.mle.status import Status
from jaxsel.numerics import linalg, normal
from jaxsel.numerics.arrays import namespace, replaced
from jaxsel.numerics.draws import normal_from_uniform
from jaxsel.numerics.rowwise import rowwise

Columns = tuple[Array, ...]

_START_RHO_LIMIT = 0.9


class TwoStep(NamedTuple):
    """Two-step estimates.

    Attributes:
        coefficients: those of selection, those of each outcome, then each one's lambda.
        covariance: their covariance, corrected for the estimated Mills ratio.
        sigma, rho: as implied by lambda and the residuals; rho may fall outside [-1, 1].
            With two outcomes they are vectors.
        status: a `Status` code; BOUNDARY if rho fell outside.
    """

    coefficients: Array
    covariance: Array
    sigma: Array
    rho: Array
    status: Array

    @property
    def values(self) -> Array:
        """The coefficients, lambda last, then sigma and rho."""
        return namespace(self).hstack([self.coefficients, self.sigma, self.rho])

    @property
    def outcome_count(self) -> int:
        return self.sigma.size

    @property
    def lambda_places(self) -> slice:
        return slice(len(self.coefficients) - self.outcome_count, len(self.coefficients))


class _SecondStep(NamedTuple):
    design: Array
    coefficients: Array
    factor: Array
    shrinkage: Array
    sigma: Array


def _quantile(share: Array) -> list[Array]:
    return [normal_from_uniform(share)]


def expected_error(index: Array, side: Array) -> list[Array]:
    """The mean of a probit's error, given the side on which its latent variable fell."""
    return [side * normal.mills_ratio(side * index)]


def least_squares(design: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Coefficients, the mean squared residual, and the Cholesky factor of X'WX."""
    factor = linalg.cholesky(linalg.gram(design, weight))
    coefficients = linalg.solve_factored(factor, design @ (weight * response))
    residual = response - coefficients @ design
    return coefficients, (residual * residual) @ weight / weight.sum(), factor


def offset_coefficients(data: SystemData, j: int) -> Array | float:
    """The coefficients that come closest to equation j's offset; zero if it has none."""
    offset = data.offset(j)
    if offset is None:
        return 0.0
    return least_squares(data.designs[j], offset, data.weight * data.observed[j])[0]


def rough_fit(data: SystemData, j: int) -> tuple[Array, Array, Array]:
    """Coefficients, sigma and log cutpoint gaps of one equation, by least squares."""
    xp = namespace(data)
    rule, weight = data.layout.equations[j].rule, data.weight * data.observed[j]
    response, gaps = data.responses[j], xp.zeros(0, weight.dtype)
    if isinstance(rule, Ordered):
        below = response <= xp.arange(rule.levels - 1)[:, None]
        # Half a row in every category keeps the cutpoints apart.
        counts = below @ weight + 0.5 * xp.arange(1, rule.levels)
        edges = rowwise(_quantile, counts / (xp.sum(weight) + 0.5 * rule.levels))[0]
        response, gaps = xp.full_like(response, -edges[0]), xp.log(xp.diff(edges))
    elif isinstance(rule, Binary):
        response = data.sides[j]
    else:
        response = data.less_offset(j, response)
    coefficients, variance, _ = least_squares(data.designs[j], response, weight)
    if isinstance(rule, Binary):
        # Discriminant analysis: the better the fit, the larger the probit coefficients.
        coefficients, spread = 1.2 * coefficients / xp.maximum(variance, 0.25), variance
    else:
        spread = xp.sqrt(variance)
    if rule.discrete and data.offset(j) is not None:
        coefficients = coefficients - offset_coefficients(data, j)
    return coefficients, spread, gaps


def probit_step(data: SystemData, tolerance: float | Array = 1e-6) -> Maximum:
    """The probit fit of the first equation."""
    return maximize(single_equation(data, 0), rough_fit(data, 0)[0], tolerance=tolerance)


def _probit_index(data: SystemData, probit: Maximum) -> Array:
    return data.plus_offset(0, probit.position @ data.designs[0])


def _second_step(data: SystemData, j: int, index: Array) -> _SecondStep:
    """Regress equation j on its covariates and the expected selection error."""
    xp, weight = namespace(data), data.weight * data.observed[j]
    expected = rowwise(expected_error, index, data.sides[0])[0]
    design = xp.concatenate([data.designs[j], expected[None]])
    response = data.less_offset(j, data.responses[j])
    coefficients, variance, factor = least_squares(design, response, weight)
    shrinkage = expected * (expected + index)
    variance += coefficients[-1] ** 2 * (shrinkage @ weight) / xp.sum(weight)
    return _SecondStep(design, coefficients, factor, shrinkage, xp.sqrt(variance))


def _corrections(data: SystemData, j: int, second: _SecondStep) -> tuple[Array, Array]:
    """How a second step moves with the probit's coefficients, and its covariance given those."""
    xp, weight, slope = namespace(data), data.weight * data.observed[j], second.coefficients[-1]
    variance = xp.maximum(second.sigma, xp.abs(slope)) ** 2
    pull = linalg.gram(second.design, weight * second.shrinkage, data.designs[0])
    noise = linalg.gram(second.design, weight * (variance - slope**2 * second.shrinkage))
    own = linalg.solve_factored(second.factor, linalg.solve_factored(second.factor, noise).T)
    return slope * linalg.solve_factored(second.factor, pull), own


def two_step(data: SystemData, probit: Maximum | None = None) -> TwoStep:
    """Heckman (1979): a probit, then least squares with the expected selection error.

    That serves an outcome seen on the selected rows, on all rows (a treatment), or one on each
    side (Roy's model; see Maddala, 1983, chapters 5 and 8).

    If rho falls outside [-1, 1] it is returned as it is, while the covariance is computed with
    |rho| = 1 and sigma = |lambda|, which keeps every variance positive.
    """
    xp, outcomes = namespace(data), range(1, len(data.layout))
    probit = probit_step(data) if probit is None else probit
    index = _probit_index(data, probit)
    steps = [_second_step(data, j, index) for j in outcomes]
    sensitivities, own = zip(*(_corrections(data, j, steps[j - 1]) for j in outcomes), strict=True)
    # No row has two outcomes, so the second steps are tied through the probit alone.
    sensitivity = xp.vstack(sensitivities)
    cross = sensitivity @ probit.covariance
    second = linalg.block_diagonal(*own) + cross @ sensitivity.T
    covariance = xp.block([[probit.covariance, cross.T], [cross, second]])
    coefficients = xp.concatenate([probit.position, *(step.coefficients for step in steps)])

    slopes = len(probit.position) - 1 + np.cumsum([len(step.coefficients) for step in steps])
    order = np.append(np.delete(np.arange(len(coefficients)), slopes), slopes)
    sigma = xp.stack([step.sigma for step in steps])
    rho = coefficients[slopes] / sigma
    status = xp.maximum(probit.status, xp.where(xp.any(xp.abs(rho) > 1), Status.BOUNDARY, 0))
    status = xp.where(xp.all(xp.isfinite(rho)), status, Status.FAILED)
    covariance = covariance[np.ix_(order, order)]
    return TwoStep(coefficients[order], covariance, xp.squeeze(sigma), xp.squeeze(rho), status)


def _residuals(values: list[Array], rows: tuple[Array, Columns, Columns]) -> list[Array]:
    """The terms whose sums both steps set to zero, in the order of `TwoStep.values`."""
    side, masks, responses = rows
    index, count = values[0], len(masks)
    (expected,) = expected_error(index, side)
    terms = []
    for j, (observed, response) in enumerate(zip(masks, responses, strict=True)):
        mean, slope, sigma, rho = values[1 + j :: count]
        error = observed * (response - mean - slope * expected)
        variance = error**2 + observed * (slope**2 * expected * (expected + index) - sigma**2)
        terms.append([error, error * expected, variance, observed * (slope - rho * sigma)])
    return [expected, *(term for alike in zip(*terms, strict=True) for term in alike)]


def influence(data: SystemData, fit: TwoStep) -> Array:
    """How far a unit of each row's weight moves `fit.values`, as (values, rows)."""
    arguments = [Argument(design, data.offset(j)) for j, design in enumerate(data.designs)]
    arguments += [Argument(None, None)] * (3 * fit.outcome_count)
    rows = data.sides[0], data.observed[1:], data.responses[1:]
    return moments.influence(_residuals, arguments, rows, data.weight, fit.values)


def has_probit_step(data: SystemData) -> bool:
    """Whether the system opens with a binary equation that others depend on."""
    equations = data.layout.equations
    return isinstance(equations[0].rule, Binary) and any(0 in e.links for e in equations)


def _assemble(data: SystemData, probit: Maximum | None) -> Array:
    xp, layout = namespace(data), data.layout
    coefficients, scales, rhos, gaps = [], [], [], []
    narrowing = layout.law.start_scale
    for j, equation in enumerate(layout.equations):
        fitted, sigma, log_gaps = rough_fit(data, j)
        rho = xp.zeros(len(equation.links), fitted.dtype)
        if probit is not None and j == 0:
            fitted = probit.position
        elif probit is not None and 0 in equation.links and layout.always_exact(j):
            second = _second_step(data, j, _probit_index(data, probit))
            # A wild or undefined lambda would drag the intercept with it.
            sound = xp.abs(second.coefficients[-1]) < _START_RHO_LIMIT * second.sigma
            fitted = xp.where(sound, second.coefficients[:-1], fitted)
            sigma = xp.where(sound, second.sigma, sigma)
            rho = replaced(rho, 0, xp.where(sound, second.coefficients[-1] / sigma, 0))
        coefficients.append(fitted / narrowing if equation.rule.discrete else fitted)
        if not equation.rule.discrete:
            scales.append(xp.log(sigma * narrowing)[None])
        rhos.append(xp.arctanh(rho))
        gaps.append(log_gaps)
    own = xp.array([block.start for block in layout.law.blocks], data.weight.dtype)
    return xp.concatenate([*coefficients, *scales, *rhos, *gaps, own])


def rough_position(data: SystemData) -> Array:
    """Least squares for each equation, and no correlation."""
    return _assemble(data, None)


def start_position(data: SystemData, probit: Maximum | None = None) -> Array:
    """Two-step estimates where they exist, and least squares elsewhere."""
    if probit is None and has_probit_step(data):
        probit = probit_step(data, tolerance=1.0)
    return _assemble(data, probit)
