"""The error covariance, as a chain of conjugate regressions of each error on its links."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.coefficients import link_matrix
from jaxsel.mcmc.prior import RegressionPrior
from jaxsel.numerics import draws, linalg


class Covariance(NamedTuple):
    """Per equation: the coefficients on its links' errors, and the variance left over."""

    links: tuple[Array, ...]
    variances: Array

    def matrix(self, layout: Layout) -> Array:
        """The covariance matrix of the errors."""
        unit = link_matrix(layout, self.links).astype(self.variances.dtype)
        root = linalg.solve_lower(unit, jnp.diag(jnp.sqrt(self.variances)))
        return root @ root.T


def scatter(columns: Sequence[Array], weight: Array) -> Array:
    """The weighted cross products of a few columns."""
    order = range(len(columns))
    lower = {(j, k): (columns[j] * columns[k]) @ weight for j in order for k in range(j + 1)}
    return jnp.array([[lower[max(j, k), min(j, k)] for k in order] for j in order])


def update_regression(prior: RegressionPrior, products: Array, count: Array) -> RegressionPrior:
    """The posterior under a normal prior. The response comes last in `products`."""
    precision = prior.precision + products[:-1, :-1]
    shift = prior.precision @ prior.mean + products[:-1, -1]
    mean = linalg.solve_factored(linalg.cholesky(precision), shift)
    squares = products[-1, -1] + prior.mean @ prior.precision @ prior.mean - mean @ shift
    rate = prior.rate + jnp.maximum(squares, 0) / 2
    return RegressionPrior(prior.shape + count / 2, rate, mean, precision, prior.df + jnp.inf)


def draw_regressions(
    key: Array, laws: Sequence[RegressionPrior], free: Sequence[bool]
) -> Covariance:
    """Draw from normal-inverse-gamma laws. A variance that is not `free` stays at one."""
    variance_key, link_key = jax.random.split(key)
    variances = jnp.ones(len(laws), laws[0].rate.dtype)
    if any(free):
        variates = draws.gamma(variance_key, jnp.stack([law.shape for law in laws]))
        variances = jnp.where(jnp.array(free), jnp.stack([law.rate for law in laws]) / variates, 1)
    noise = draws.normal(link_key, (len(laws), max(len(law.mean) for law in laws)), variances.dtype)
    links = []
    for j, law in enumerate(laws):
        step = linalg.solve_lower(linalg.cholesky(law.precision), noise[j, : len(law.mean)], True)
        links.append(law.mean + jnp.sqrt(variances[j]) * step)
    return Covariance(tuple(links), variances)


def as_normal_priors(
    key: Array, priors: Sequence[RegressionPrior], current: Covariance | None
) -> list[RegressionPrior]:
    """Draw the mixing variable of each t prior on links, given `current` if there is one."""
    if not any(len(prior.mean) for prior in priors):
        return list(priors)
    df = jnp.stack([prior.df for prior in priors])
    shape = rate = jnp.where(jnp.isfinite(df), df, 2.0) / 2
    if current is not None:
        gaps = [links - prior.mean for links, prior in zip(current.links, priors, strict=True)]
        squares = jnp.stack([g @ p.precision @ g for g, p in zip(gaps, priors, strict=True)])
        shape += jnp.array([len(gap) for gap in gaps]) / 2
        rate += squares / current.variances / 2
    mixing = jnp.where(jnp.isfinite(df), draws.gamma(key, shape) / rate, 1.0)
    return [prior._replace(precision=prior.precision * mixing[j]) for j, prior in enumerate(priors)]


def covariance_conditional(
    key: Array,
    layout: Layout,
    current: Covariance,
    errors: Sequence[Array],
    active: Sequence[Array],
    priors: Sequence[RegressionPrior],
    weights: Sequence[Array | float] | None = None,
) -> list[RegressionPrior]:
    """Each regression's posterior, on its own active rows, whose precisions are `weights`."""
    laws = []
    for j, prior in enumerate(as_normal_priors(key, priors, current)):
        columns = [errors[k] for k in (*layout.equations[j].links, j)]
        products = scatter(columns, active[j] if weights is None else active[j] * weights[j])
        laws.append(update_regression(prior, products, jnp.sum(active[j])))
    return laws
