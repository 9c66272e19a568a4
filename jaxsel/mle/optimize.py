"""Maximisation within a box, by optax: Newton steps with a line search, or L-BFGS.

Newton's method is a state that asks for the derivatives at a trial point, and a step that takes
them. So its loop can be traced, or run on the host with that step compiled once for all models.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.mle.derivatives import Derivatives
from jaxsel.numerics import lapack, linalg
from jaxsel.numerics.arrays import namespace, on_host, padded_to, replaced, roomy_size, while_loop
from jaxsel.runtime.programs import compiled

if TYPE_CHECKING:
    import optax

_LONGEST_STEP = 1e3  # In the metric of the Hessian's diagonal.
_SHORTENING, _MOST_SHORTENINGS = 0.4, 25
_LEAST_PADDED_SIZE = 32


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
        iterations: Newton steps computed.
        gradient: the objective's, held entries included.
    """

    position: Array
    value: Array
    information: Array
    free: Array
    converged: Array
    iterations: Array
    gradient: Array


class _Climb(NamedTuple):
    """The last point accepted, the step from it, and the trial point at its end."""

    optimum: Optimum
    step: Array
    trial: Array
    trusted: Array
    shortenings: Array
    done: Array


def hold(box: Box, slots: Sequence[int], values: Array | float) -> Box:
    """Fix some entries of the position."""
    places = np.array(slots, int)
    return Box(replaced(box.lower, places, values), replaced(box.upper, places, values))


def unclimbed(start: Array) -> Optimum:
    """What stands for a climb that has not been made."""
    xp = namespace(start)
    identity, value = xp.eye(len(start), dtype=start.dtype), xp.full((), -xp.inf, start.dtype)
    none_free, steps = xp.zeros(len(start), bool), xp.zeros((), "int32")
    return Optimum(start, value, identity, none_free, xp.array(False), steps, xp.zeros_like(start))


def scale_by_newton() -> "optax.GradientTransformationExtraArgs":
    """Multiply by the inverse of `hessian`, made positive definite where it is not.

    Eigenvalues are replaced by their sizes, after scaling to a unit diagonal, so the
    direction does not depend on the units of the parameters.
    """
    import optax

    def update(
        updates: Array, state: tuple, params: Array | None = None, *, hessian: Array, **_: object
    ) -> tuple[Array, tuple]:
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


def _rises_enough(climb: _Climb, value: Array) -> Array:
    """Whether optax's line search accepts the trial point, at which the objective is `value`."""
    import optax

    base = climb.optimum
    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=0)
    _, state = search.update(
        climb.step,
        search.init(base.position),
        base.position,
        value=_rounding(base.value) - base.value,
        grad=-base.gradient,
        value_fn=lambda _: -value,
    )
    return state.info.decrease_error <= 0


def _rounding(value: Array) -> Array:
    return 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)


@compiled
def _advance(
    climb: _Climb, found: Derivatives, box: Box, tolerance: Array, max_iterations: Array
) -> _Climb:
    """Take the derivatives at the trial point: step on from there, or shorten the last step."""
    import optax

    direction_rule = optax.chain(scale_by_newton(), optax.scale(-1.0))
    position, (value, gradient, hessian) = climb.trial, found

    def step_on() -> _Climb:
        free = _free_entries(position, gradient, box)
        identity = jnp.eye(len(position), dtype=position.dtype)
        information = jnp.where(jnp.outer(free, free), -hessian, identity)
        descent = jnp.where(free, -gradient, 0)
        step, _ = direction_rule.update(descent, direction_rule.init(position), hessian=information)
        trial = jnp.clip(optax.apply_updates(position, step), box.lower, box.upper)
        decrement = -descent @ step
        converged = decrement < jnp.maximum(tolerance, _rounding(value))
        count = climb.optimum.iterations + 1
        exhausted = count > max_iterations
        optimum = Optimum(
            jnp.where(converged, trial, position),
            jnp.where(converged, value + decrement / 2, value),
            information,
            free,
            converged,
            count - exhausted,
            jnp.where(converged, gradient + hessian @ step, gradient),
        )
        # Within a standard error of the maximum the full step needs no checking.
        trusted = (decrement < 1) & jnp.all(jnp.abs(step) < 0.1)
        done = converged | exhausted | jnp.isnan(decrement)
        return _Climb(optimum, step, trial, trusted, 0 * climb.shortenings, done)

    def shorten() -> _Climb:
        step = _SHORTENING * climb.step
        trial = jnp.clip(climb.optimum.position + step, box.lower, box.upper)
        stalled = climb.shortenings >= _MOST_SHORTENINGS
        return _Climb(climb.optimum, step, trial, jnp.array(False), climb.shortenings + 1, stalled)

    finite = jnp.isfinite(value + jnp.sum(gradient) + jnp.trace(hessian))
    accepted = finite & (climb.trusted | _rises_enough(climb, value))
    return lax.cond(accepted | (climb.optimum.iterations == 0), step_on, shorten)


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
    xp, size = namespace(start), len(start)
    # On the host, spare entries held at zero let models of many sizes share the compiled step.
    room = roomy_size(size, _LEAST_PADDED_SIZE) if on_host(start) else size

    def padded(array: Array) -> Array:
        if room == size or array.ndim == 0:
            return array
        return padded_to(array, *(room,) * array.ndim)

    limits = Box(*(padded(xp.asarray(limit, start.dtype)) for limit in box))
    settings = xp.asarray(tolerance, start.dtype), xp.asarray(max_iterations, "int32")

    def iterate(climb: _Climb) -> _Climb:
        found = objective.derivatives(climb.trial[:size])
        return _advance(climb, Derivatives(*map(padded, found)), limits, *settings)

    first, no = xp.clip(padded(start), *limits), xp.array(False)
    climb = _Climb(unclimbed(first), 0 * first, first, no, xp.zeros((), "int32"), no)
    end = while_loop(lambda climb: ~climb.done, iterate, climb).optimum
    return jax.tree.map(lambda field: field[(slice(size),) * field.ndim], end)


def lbfgs(
    value: Callable[[Array], Array], start: Array, box: Box, max_iterations: int | Array = 500
) -> Array:
    """The position that L-BFGS reaches. It needs no Hessian; `newton` can then polish it."""
    import optax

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
