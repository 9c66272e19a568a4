"""The bivariate normal log-CDF, with relative accuracy in the tails.

The CDF's derivative in rho is the density. Integrating that up from rho = -1, where the CDF
is known, adds only positive terms, so nothing cancels. In s = atanh(rho) the integrand is
exp(-A exp(-2s) - B exp(2s)) / cosh(s), whose useful range has a closed form.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.numerics import normal
from jaxsel.numerics.elementary import log, log_difference

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_DEPTH = 28.0  # The integrand is dropped once it has fallen by this many log units.


def _log_integral(h: Array, k: Array, rho: Array) -> Array:
    """The log integral of the density over correlations from -1 (from 0 if rho > 0) to rho."""
    tiny = float(jnp.finfo(h.dtype).eps) ** 2
    a, b = (h + k) ** 2 / 8 + tiny, (h - k) ** 2 / 8 + tiny
    # In w = exp(2s) the exponent is -(a / w + b w).
    top = (1 + rho) / (1 - rho)
    bottom = jnp.where(rho > 0, 1.0, top * math.exp(-2 * _DEPTH))
    peak = jnp.clip(jnp.sqrt(a / b), bottom, top)
    least = a / peak + b * peak
    level = least + _DEPTH
    root = level + jnp.sqrt(jnp.maximum(level * level - 4 * a * b, 0.0))
    start = 0.5 * log(jnp.maximum(2 * a / root, bottom))
    stop = 0.5 * log(jnp.minimum(root / (2 * b), top))
    # Nodes crowd towards the top of a long range, where 1 / cosh(s) has its mass.
    span = jnp.sqrt(1 + jnp.maximum(stop - start, 0.0)) - 1
    shape = (-1,) + (1,) * h.ndim
    depth = 1 + span * ((_NODES + 1) / 2).astype(h.dtype).reshape(shape)
    growth = jnp.exp(stop + 1 - depth * depth)
    w = growth * growth
    terms = jnp.exp(least - a / w - b * w) * growth * depth / (1 + w)
    total = span * jnp.tensordot(_WEIGHTS.astype(h.dtype), terms, 1) / math.pi
    return log(total) - least - (h * h + k * k) / 4


@jax.custom_jvp
def log_cdf(h: Array, k: Array, rho: Array) -> Array:
    """log P(X < h, Y < k) for standard normals with correlation rho. Shapes must agree."""
    low, high = jnp.minimum(h, k), jnp.maximum(h, k)
    margins = normal.log_cdf(jnp.stack([low, jnp.where(rho > 0, high, -high)]))
    opposed = jnp.where(h + k > 0, log_difference(margins[0], margins[1]), -jnp.inf)
    base = jnp.where(rho > 0, margins[0] + margins[1], opposed)
    return jnp.logaddexp(base, _log_integral(h, k, rho))


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    h, k, rho = primals
    value = log_cdf(h, k, rho)
    spread = jnp.sqrt((1 - rho) * (1 + rho))
    given = jnp.stack([k - rho * h, h - rho * k]) / spread
    edges = normal.log_pdf(jnp.stack([h, k])) - value
    slopes = jnp.exp(edges + normal.log_cdf(given))
    density = jnp.exp(edges[0] + normal.log_pdf(given[0])) / spread
    return value, slopes[0] * tangents[0] + slopes[1] * tangents[1] + density * tangents[2]
