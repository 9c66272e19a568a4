"""Wooldridge's (1995) two steps: a probit for each period, then pooled least squares.

The second step's coefficients are those of the outcome's regressors, of a dummy for each period,
and of each period's inverse Mills ratio. The first period's dummy comes last among the dummies, so
that it is the one left out beside an intercept.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsel.latent.layout import single_equation
from jaxsel.latent.panel import PanelData
from jaxsel.latent.system import SystemData
from jaxsel.mle.derivatives import Derivatives
from jaxsel.mle.maximize import full_box, likelihood_objective
from jaxsel.mle.optimize import Objective, newton
from jaxsel.mle.status import Status
from jaxsel.mle.twostep import expected_error
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import group_sums, map_stack, namespace, on_host, replaced
from jaxsel.numerics.rowwise import rowwise

_TOLERANCE = 1e-8
#: An index with this variance is on its way to infinity.
_ENDLESS_VARIANCE = 1e4


class PeriodData(NamedTuple):
    """A panel by period. `rows` and `groups` have a leading axis over periods, padded alike."""

    rows: SystemData
    groups: Array
    weight: Array

    def weighted_rows(self) -> SystemData:
        return self.rows._replace(weight=self.rows.weight * self.weight[self.groups])


class Probit(NamedTuple):
    """The first step in one period.

    Attributes:
        errors: each row's expected selection error, which is also its score in the index.
        curvature: minus the derivative of that in the index.
        exact: whether every row is predicted perfectly, so that all `errors` are zero.
    """

    coefficients: Array
    errors: Array
    curvature: Array
    exact: Array
    converged: Array


class TwoSteps(NamedTuple):
    """Both steps.

    Attributes:
        coefficients: those of the second step; zero unless `kept`.
        kept: the columns that do not follow from earlier ones.
        factor: the Cholesky factor of their weighted cross products.
        probits: with a leading axis over periods.
        status: FAILED if a Mills ratio that is not zero is collinear with other columns.
    """

    coefficients: Array
    kept: Array
    factor: Array
    probits: Probit
    status: Array


def by_period(data: PanelData, periods: Array, count: int) -> PeriodData:
    """A group has at most one row in a period. Rows whose period is `count` are left out."""
    xp, rows = namespace(data), len(periods)
    slots, width = data.groups[:rows], len(data.weight)
    if on_host(data):  # Groups that come and go would leave most of those slots empty.
        order = xp.argsort(periods, stable=True)
        ranks = xp.arange(rows) - xp.searchsorted(periods[order], periods[order])
        slots = replaced(ranks, order, ranks)
        width = int(slots.max()) + 1
    places = replaced(xp.full((count + 1, width), -1), (periods, slots), xp.arange(rows))[:count]

    def spread(array: Array) -> Array:
        return xp.moveaxis(xp.take(array, xp.maximum(places, 0), axis=-1), -2, 0)

    stack = jax.tree.map(spread, data.rows)
    stack = stack._replace(weight=stack.weight * (places >= 0))
    return PeriodData(stack, spread(data.groups), data.weight)


def _ridge(weight: Array) -> Array:
    """A penalty on a probit's coefficients that is just clear of rounding error.

    Within a period, regressors may be collinear or predict perfectly. With the penalty there is
    still one maximum, and the Mills ratios there are those of the limit.
    """
    return float(np.finfo(weight.dtype).eps) ** 0.75 * weight.sum()


def _probit(period: tuple[SystemData, Array]) -> Probit:
    rows, start = period
    xp, used, sides = namespace(period), rows.weight > 0, rows.sides[0]
    # With weights that average one, the tolerance does not depend on their scale.
    data = single_equation(rows._replace(weight=rows.weight * used.sum() / rows.weight.sum()), 0)
    likelihood, ridge = likelihood_objective(data), _ridge(data.weight)

    def derivatives(point: Array) -> Derivatives:
        value, gradient, hessian = likelihood.derivatives(point)
        bend = ridge * xp.eye(len(point), dtype=point.dtype)
        return Derivatives(
            value - point @ bend @ point / 2, gradient - ridge * point, hessian - bend
        )

    objective = Objective(lambda point: derivatives(point).value, derivatives)
    end = newton(objective, start, full_box(data.layout, start), _TOLERANCE)
    index = rows.plus_offset(0, end.position @ rows.designs[0])
    one_sided = xp.all(~used | (sides > 0)) | xp.all(~used | (sides < 0))
    exact = one_sided | xp.all(~used | (sides * (end.position @ rows.designs[0]) > 0))
    errors = xp.where(used & ~exact, rowwise(expected_error, index, sides)[0], 0)
    return Probit(end.position, errors, errors * (errors + index), exact, end.converged | exact)


def _information_factor(rows: SystemData, probit: Probit) -> Array:
    information = linalg.gram(rows.designs[0], rows.weight * probit.curvature)
    identity = namespace(rows).eye(len(information), dtype=information.dtype)
    return linalg.cholesky(information + _ridge(rows.weight) * identity)


def perfectly_predicted(rows: SystemData, probit: Probit) -> Array:
    """Those of one period's rows whose index grows without end."""
    factor, used = _information_factor(rows, probit), rows.weight > 0
    whitened = linalg.solve_lower(factor, namespace(rows).eye(len(factor))) @ rows.designs[0]
    variances = (whitened**2).sum(axis=0) * rows.weight.sum() / used.sum()
    return used & (probit.exact | (variances > _ENDLESS_VARIANCE))


def _columns(rows: SystemData, probit: Probit) -> Array:
    """A period's part in the second step: the regressors, its dummy, its Mills ratio, and y."""
    xp, response = namespace(rows), rows.less_offset(1, rows.responses[1])
    return xp.vstack([rows.designs[1], xp.ones_like(response), probit.errors, response])


def _places(data: PeriodData) -> np.ndarray:
    """For each period, the places of those columns among all periods'."""
    count, size, _ = data.rows.designs[1].shape
    periods, common = np.arange(count), np.tile(np.arange(size), (count, 1))
    own = np.column_stack([(periods - 1) % count, count + periods, np.full(count, 2 * count)])
    return np.hstack([common, size + own])


def _products(period: tuple[SystemData, Probit]) -> Array:
    rows, _ = period
    return linalg.gram(_columns(*period), rows.weight * rows.observed[1])


def two_steps(data: PeriodData, start: Array | None = None) -> TwoSteps:
    """`start` holds coefficients for each period's probit."""
    xp, rows, places = namespace(data), data.weighted_rows(), _places(data)
    start = xp.zeros_like(rows.designs[0][..., 0]) if start is None else start
    probits = map_stack(_probit, (rows, start))

    width = places.max() + 1
    cells = (places[:, :, None] * width + places[:, None]).ravel()
    products = group_sums(map_stack(_products, (rows, probits)).ravel(), cells, width**2)
    products = products.reshape(width, width)
    kept = linalg.independent_columns(products[:-1, :-1])
    identity = xp.eye(width - 1, dtype=products.dtype)
    factor = linalg.cholesky(xp.where(xp.outer(kept, kept), products[:-1, :-1], identity))
    coefficients = linalg.solve_factored(factor, kept * products[:-1, -1])

    count, size = len(places), places.shape[1] - 3
    sound = xp.all(kept[:size]) & xp.all(kept[-count:] | probits.exact)
    status = xp.where(xp.all(probits.converged), Status.CONVERGED, Status.NOT_CONVERGED)
    status = xp.where(sound & xp.isfinite(coefficients.sum()), status, Status.FAILED)
    return TwoSteps(coefficients, kept, factor, probits, status)


def _moments(period: tuple[SystemData, Probit, Array]) -> Array:
    """Each row's terms of the normal equations, and what it adds to them through the probit."""
    rows, probit, coefficients = period
    columns, selected = _columns(rows, probit), rows.observed[1]
    design, residuals = columns[:-1], selected * (columns[-1] - coefficients @ columns[:-1])
    # The derivatives of design * residuals in the Mills ratio, which is the last regressor.
    slopes = -coefficients[-1] * design * selected
    slopes = replaced(slopes, -1, slopes[-1] + residuals)
    pull = linalg.gram(rows.designs[0], -rows.weight * probit.curvature, slopes)
    through = linalg.solve_factored(_information_factor(rows, probit), pull)
    return design * residuals + (through.T @ rows.designs[0]) * probit.errors


def influence(data: PeriodData, fit: TwoSteps) -> Array:
    """How far a unit of each group's weight moves the coefficients, as (coefficients, groups)."""
    places, size, groups = _places(data)[:, :-1], len(fit.kept), len(data.weight)
    moments = map_stack(_moments, (data.weighted_rows(), fit.probits, fit.coefficients[places]))
    cells = places[:, :, None] * groups + data.groups[:, None]
    totals = group_sums((moments * data.rows.weight[:, None]).ravel(), cells.ravel(), size * groups)
    return linalg.solve_factored(fit.factor, fit.kept[:, None] * totals.reshape(size, groups))
