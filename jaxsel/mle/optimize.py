"""Maximisation within a box, by optax: Newton steps with a line search, or L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsel.mle.derivatives import Derivatives
from jaxsel.numerics import lapack, linalg

_LONGEST_STEP = 1e3  # In the metric of the Hessian's diagonal.


class Objective(NamedTuple):
    """A function to maximise, alone and with its first two derivatives."""

    value: Callable[[Array], Array]
    derivatives: Callable[[Array], Derivatives]


class Box(NamedTuple):
    """Limits on a position. An entry with equal limits is held fixed."""

    lower: Array
    upper: Array


class Optimum(NamedTuple):
    """Where a maximisation ended.

    Attributes:
        position, value: the point and the objective there.
        information: minus the Hessian, with the identity in place of entries not `free`.
        free: entries that are neither held nor pressed against a limit.
        converged: whether the Newton decrement fell below the tolerance.
        iterations: evaluations of the Hessian.
    """

    position: Array
    value: Array
    information: Array
    free: Array
    converged: Array
    iterations: Array


def scale_by_newton() -> optax.GradientTransformationExtraArgs:
    """Multiply by the inverse of `hessian`, made positive definite where it is not.

    Eigenvalues are replaced by their sizes, after scaling to a unit diagonal, so the
    direction does not depend on the units of the parameters.
    """

    def update(updates: Any, state: Any, params: Any = None, *, hessian: Array, **_: Any) -> Any:
        def modified() -> Array:
            scale = lax.rsqrt(jnp.abs(jnp.diagonal(hessian)) + jnp.finfo(hessian.dtype).eps)
            values, vectors = lapack.eigh(hessian * jnp.outer(scale, scale))
            step = vectors @ ((scale * updates) @ vectors / jnp.maximum(jnp.abs(values), 1e-6))
            return scale * step / jnp.maximum(1, jnp.sqrt(step @ step) / _LONGEST_STEP)

        plain = linalg.solve_factored(linalg.cholesky(hessian), updates)
        return lax.cond(jnp.isfinite(jnp.sum(plain)), lambda: plain, modified), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)  # type: ignore[arg-type]


def _free_entries(position: Array, gradient: Array, box: Box) -> Array:
    pressed_down = (position <= box.lower) & (gradient <= 0)
    pressed_up = (position >= box.upper) & (gradient >= 0)
    return ~(pressed_down | pressed_up)


def newton(
    objective: Objective,
    start: Array,
    box: Box,
    tolerance: float | Array = 1e-6,
    max_iterations: int | Array = 100,
) -> Optimum:
    """Projected Newton ascent.

    It has converged when g' H^-1 g, the squared distance to the maximum in standard errors,
    is below `tolerance`. That measure has no units. The last step is taken unchecked.
    """
    direction_rule = optax.chain(scale_by_newton(), optax.scale(-1.0))
    search = optax.scale_by_backtracking_linesearch(25, decrease_factor=0.4)
    epsilon = jnp.finfo(start.dtype).eps
    identity = jnp.eye(len(start), dtype=start.dtype)

    def clip(position: Array) -> Array:
        return jnp.clip(position, box.lower, box.upper)

    def iterate(carry: tuple[Optimum, Array]) -> tuple[Optimum, Array]:
        position = carry[0].position
        value, gradient, hessian = objective.derivatives(position)
        free = _free_entries(position, gradient, box)
        information = jnp.where(jnp.outer(free, free), -hessian, identity)
        descent = jnp.where(free, -gradient, 0)
        step, _ = direction_rule.update(descent, direction_rule.init(position), hessian=information)
        decrement = -descent @ step
        noise = 16 * epsilon * jnp.abs(value)
        converged = decrement < jnp.maximum(tolerance, noise)

        def searched() -> tuple[Array, Array, Array]:
            taken, state = search.update(
                step,
                search.init(position),
                position,
                value=noise - value,
                grad=descent,
                value_fn=lambda trial: -objective.value(clip(trial)),
            )
            stalled = state.info.decrease_error > 0
            return jnp.where(stalled, 0, taken), jnp.where(stalled, value, -state.value), stalled

        # Within a standard error of the maximum the full step needs no checking.
        trusted = converged | (decrement < 1) & jnp.all(jnp.abs(step) < 0.1)
        taken, value, stalled = lax.cond(
            trusted, lambda: (step, value + decrement / 2, jnp.array(False)), searched
        )
        count = carry[0].iterations + 1
        optimum = Optimum(clip(position + taken), value, information, free, converged, count)
        return optimum, converged | stalled | (count >= max_iterations) | jnp.isnan(decrement)

    no = jnp.array(False)
    first = Optimum(clip(start), 0 * start[0], identity, start > 0, no, jnp.int32(0))
    return lax.while_loop(lambda carry: ~carry[1], iterate, (first, no))[0]


def lbfgs(
    value: Callable[[Array], Array], start: Array, box: Box, max_iterations: int | Array = 500
) -> Array:
    """The position that L-BFGS reaches. It needs no Hessian; `newton` can then polish it."""
    solver = optax.lbfgs()

    def loss(position: Array) -> Array:
        result = -value(jnp.clip(position, box.lower, box.upper))
        return jnp.where(jnp.isnan(result), jnp.inf, result)

    def iterate(carry: tuple) -> tuple:
        position, state, count, _ = carry
        level, gradient = jax.value_and_grad(loss)(position)
        gradient = jnp.where(box.lower < box.upper, gradient, 0)
        step, state = solver.update(
            gradient, state, position, value=level, grad=gradient, value_fn=loss
        )
        improved = level - optax.tree.get(state, "value") > 1e-10
        return jnp.where(improved, position + step, position), state, count + 1, improved

    first = (start, solver.init(start), 0, jnp.array(True))
    end = lax.while_loop(lambda carry: carry[3] & (carry[2] < max_iterations), iterate, first)
    return jnp.clip(end[0], box.lower, box.upper)
