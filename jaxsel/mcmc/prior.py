"""The prior of a system, as arrays.

The errors are written as a chain of regressions, e_j = sum_k a_jk e_k + sqrt(d_j) u_j, over the
equations k that j is linked to. A normal-inverse-gamma prior on each (a_j, d_j) covers the
inverse Wishart, van Hasselt's prior with one unit variance, and Obrizan's unit-triangular
factor. A discrete equation has d_j = 1, and is rescaled to unit variance when reported.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxsel.latent.laws.student import Student
from jaxsel.latent.smooths import SmoothData
from jaxsel.latent.system import Layout, Scalar, SystemData
from jaxsel.mle.twostep import least_squares, offset_coefficients
from jaxsel.numerics import draws, linalg, normal
from jaxsel.numerics.arrays import Values, namespace, replaced

#: Prior standard deviation of each orthogonalised coefficient, in those of the response.
COEFFICIENT_SPREAD = 5.0
VARIANCE_SHAPE, VARIANCE_RATE = 1.0, 0.1
#: With these two, the correlation of a two-equation model is uniform on (-1, 1).
LINK_DF, LINK_PRECISION = 2.0, 2.0
GAP_MEAN, GAP_SD = -0.5, 1.5
#: Of the variance of a smooth term's total change of slope, in residual variances per range^2.
BENDING_SHAPE, BENDING_RATE = 1.0, 2.0
NU_MINIMUM, NU_SHAPE, NU_RATE = 1.0, 2.0, 0.1


class NormalPrior(NamedTuple):
    """N(mean, precision^-1)."""

    mean: Array
    precision: Array

    def draw(self, key: Array) -> Array:
        noise = draws.normal(key, self.mean.shape, self.mean.dtype)
        return self.mean + linalg.solve_lower(linalg.cholesky(self.precision), noise, True)

    def log_kernel(self, x: Array) -> Array:
        gap = x - self.mean
        return -0.5 * gap @ self.precision @ gap

    def log_constant(self) -> Array:
        """What `log_kernel` lacks of the log density."""
        height = linalg.half_log_determinant(linalg.cholesky(self.precision))
        return height - len(self.mean) * normal.LOG_SQRT_2PI

    def log_density(self, x: Array) -> Array:
        return self.log_kernel(x) + self.log_constant()


class RegressionPrior(NamedTuple):
    """d ~ inverse gamma(shape, rate); a | d ~ t(df, mean, d precision^-1), normal if df is inf."""

    shape: Array
    rate: Array
    mean: Array
    precision: Array
    df: Array

    def log_kernel(self, links: Array | tuple[()], variance: Array | None) -> Array:
        """Of the links and of log d, or of the links alone if d is fixed at one (None)."""
        total = jnp.zeros((), jnp.result_type(self.rate))
        if variance is not None:
            total = -(self.shape + len(links) / 2) * jnp.log(variance) - self.rate / variance
        if len(links):
            gap, heavy = jnp.asarray(links) - self.mean, jnp.isfinite(self.df)
            distance = gap @ self.precision @ gap / (1.0 if variance is None else variance)
            df = jnp.where(heavy, self.df, 1.0)
            total -= 0.5 * jnp.where(heavy, (df + len(links)) * jnp.log1p(distance / df), distance)
        return total

    def log_constant(self, free_variance: bool) -> Array:
        """What `log_kernel` lacks of the log density."""
        total = NormalPrior(self.mean, self.precision).log_constant()
        total += free_variance * (self.shape * jnp.log(self.rate) - gammaln(self.shape))
        half, count = jnp.where(jnp.isfinite(self.df), self.df, 1.0) / 2, len(self.mean)
        heavy = gammaln(half + count / 2) - gammaln(half) - count / 2 * jnp.log(half)
        return total + jnp.where(jnp.isfinite(self.df), heavy, 0.0)


class NuPrior(NamedTuple):
    """nu - minimum ~ gamma(shape, rate). A kernel with nu fixed holds it at the minimum."""

    minimum: Array
    shape: Array
    rate: Array

    def log_kernel(self, log_excess: Array) -> Array:
        """Of log(nu - minimum)."""
        return self.shape * log_excess - self.rate * jnp.exp(log_excess)

    def log_constant(self) -> Array:
        """What `log_kernel` lacks of the log density."""
        return self.shape * jnp.log(self.rate) - gammaln(self.shape)


class SmoothPrior(NamedTuple):
    """A smooth term's bends are N(mean, v bend_variances), with v inverse gamma(shape, rate)."""

    shape: Array
    rate: Array
    bend_variances: Array
    mean: Array


def smooth_prior(data: SmoothData, shape: Scalar, rate: Scalar, first_slope: Scalar) -> SmoothPrior:
    """The second-order Markov prior, in which the first slope has variance v `first_slope`."""
    xp = namespace(data, shape, rate, first_slope)
    variances = replaced(1 / xp.where(data.spacings > 0, data.spacings, 1), 0, first_slope)
    fields = shape, rate, variances, xp.zeros_like(variances)
    return SmoothPrior(*(xp.asarray(x, variances.dtype) for x in fields))


def _default_smooth(data: SmoothData, residual_variance: Array) -> SmoothPrior:
    xp = namespace(data)
    # Slope accumulates this variance per unit of v. The median keeps near ties out of it.
    real = data.spacings > 0
    bending = xp.sum(real) / xp.nanmedian(xp.where(real, data.spacings, xp.nan))
    rate = BENDING_RATE * residual_variance / bending
    return smooth_prior(data, BENDING_SHAPE, rate, COEFFICIENT_SPREAD**2 * bending)


class SystemPrior(NamedTuple):
    """The prior of every block.

    Attributes:
        coefficients: of all equations, before discrete ones are rescaled.
        regressions: of each equation's error on those it is linked to.
        gaps: of the log distances between neighbouring cutpoints, all equations in a row.
        law: whatever else the error law needs, such as a `NuPrior`.
        smooths: of each smooth term.
        real: if there are spare coefficients (`mcmc.padding`), zero for them and one for the rest.
    """

    coefficients: NormalPrior
    regressions: tuple[RegressionPrior, ...]
    gaps: NormalPrior
    law: Any = None
    smooths: tuple[SmoothPrior, ...] = ()
    real: Array | None = None


def inverse_wishart(layout: Layout, df: Scalar, scale: Values) -> tuple[RegressionPrior, ...]:
    """The inverse Wishart prior with density |S|^-(df + m + 1)/2 exp(-tr(scale S^-1) / 2)."""
    xp = namespace(df, scale)
    priors = []
    for j, equation in enumerate(layout.equations):
        links = xp.array(equation.links, int)
        precision = scale[links][:, links]
        mean = linalg.solve_factored(linalg.cholesky(precision), scale[links, j])
        shape = xp.asarray((df - len(layout) + len(links) + 1) / 2, scale.dtype)
        rate = (scale[j, j] - mean @ scale[links, j]) / 2
        priors.append(RegressionPrior(shape, rate, mean, precision, xp.full_like(rate, xp.inf)))
    return tuple(priors)


def residual_variances(data: SystemData) -> Array:
    """Each equation's least-squares residual variance, or one if it is discrete."""
    xp = namespace(data)
    variances = []
    for j, equation in enumerate(data.layout.equations):
        weight = data.weight * data.observed[j]
        response = data.less_offset(j, data.responses[j])
        variance = least_squares(data.designs[j], response, weight)[1]
        variances.append(xp.ones_like(variance) if equation.rule.discrete else variance)
    return xp.stack(variances)


def weak_coefficients(design: Array, weight: Array, response: Array | None = None) -> NormalPrior:
    """The default for a regression; with no `response`, for an index on the scale of one."""
    xp = namespace(design, weight)
    share = weight / xp.sum(weight)
    moments = linalg.gram(design, share)
    if response is None:
        return NormalPrior(xp.zeros_like(design[:, 0]), moments / COEFFICIENT_SPREAD**2)
    # Centred on the coefficients that come closest to predicting the mean everywhere.
    mean = (response @ share) * linalg.solve_factored(linalg.cholesky(moments), design @ share)
    variance = (response - mean @ design) ** 2 @ share
    return NormalPrior(mean, moments / (COEFFICIENT_SPREAD**2 * variance))


def _default_coefficients(data: SystemData, j: int) -> NormalPrior:
    design, weight = data.designs[j], data.weight * data.observed[j]
    if not data.layout.equations[j].rule.discrete:
        return weak_coefficients(design, weight, data.less_offset(j, data.responses[j]))
    # It is the whole index, offset and all, that is on the scale of one.
    mean, precision = weak_coefficients(design, weight)
    return NormalPrior(mean - offset_coefficients(data, j), precision)


def default_prior(data: SystemData) -> SystemPrior:
    """A proper, weak prior that follows the data's units, and any recoding of the regressors."""
    xp = namespace(data)
    layout, dtype = data.layout, data.weight.dtype
    blocks = [_default_coefficients(data, j) for j in range(len(layout))]
    coefficients = NormalPrior(
        xp.concatenate([block.mean for block in blocks]),
        linalg.block_diagonal(*(block.precision for block in blocks)),
    )
    variances = residual_variances(data)
    regressions = tuple(
        RegressionPrior(
            xp.asarray(VARIANCE_SHAPE, dtype),
            VARIANCE_RATE * variances[j],
            xp.zeros(len(equation.links), dtype),
            LINK_PRECISION * xp.diag(variances[xp.array(equation.links, int)]),
            xp.asarray(LINK_DF, dtype),
        )
        for j, equation in enumerate(layout.equations)
    )
    count = sum(equation.rule.free_cutpoints for equation in layout.equations)
    gaps = NormalPrior(xp.full(count, GAP_MEAN, dtype), xp.eye(count, dtype=dtype) / GAP_SD**2)
    nu = NuPrior(*(xp.asarray(value, dtype) for value in (NU_MINIMUM, NU_SHAPE, NU_RATE)))
    terms = zip(layout.smooths, data.smooths, strict=True)
    smooths = tuple(_default_smooth(own, variances[term.equation]) for term, own in terms)
    own = nu if layout.law.blocks == Student.blocks else None
    return SystemPrior(coefficients, regressions, gaps, own, smooths)
