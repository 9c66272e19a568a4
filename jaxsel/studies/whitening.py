"""Orthogonal regressors, made on the device.

Single precision cannot tell a calendar year from its square. So data and priors are built in
double precision and in the user's units, changed here to orthogonal regressors, and then rounded.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.families.base import Regressors
from jaxsel.families.changepoint import Changepoint, ChangepointData
from jaxsel.families.duration import DurationData, DurationPrior
from jaxsel.families.hierarchical import HierarchicalData, HierarchicalPrior
from jaxsel.families.linear import LinearData, LinearPrior
from jaxsel.families.multinomial import ChoiceData, ChoicePrior
from jaxsel.latent.system import SystemData
from jaxsel.mcmc.prior import NormalPrior, RegressionPrior
from jaxsel.numerics import linalg

_COLLINEAR = 1e-10

Tree = TypeVar("Tree")
CoefficientPrior = TypeVar("CoefficientPrior", NormalPrior, RegressionPrior)


def in_single_precision(arrays: Tree) -> Tree:
    """Every number rounded to 32 bits."""
    narrow = {"f": jnp.float32, "i": jnp.int32, "b": jnp.bool_}
    return jax.tree.map(lambda x: jnp.asarray(x, narrow[jnp.result_type(x).kind]), arrays)


def whitening(design: Array, weight: Array) -> Array:
    """The upper triangular T for which T' X has orthogonal rows of weighted mean square one.

    If the regressors are collinear there is none, and T is the identity.
    """
    identity = jnp.eye(len(design), dtype=design.dtype)
    share = weight / jnp.sum(weight)
    lower = identity
    # The second pass mends what the first loses by squaring the condition number.
    for _ in range(2):
        lower = linalg.solve_lower(linalg.cholesky(linalg.gram(lower @ design, share)), lower)
    inflation = jnp.diagonal(lower) * jnp.sqrt(design**2 @ share)
    return jnp.where(jnp.all(inflation < 1 / _COLLINEAR), lower.T, identity)


def whiten_prior(prior: CoefficientPrior, to_user: Array) -> CoefficientPrior:
    """The same prior, for coefficients that the upper triangular `to_user` takes to its own."""
    mean = linalg.solve_lower(to_user.T, prior.mean, transpose=True)
    return prior._replace(mean=mean, precision=to_user.T @ prior.precision @ to_user)


def whiten_system(data: SystemData) -> tuple[SystemData, Array]:
    """The data with orthogonal regressors, and the matrix that restores their coefficients."""
    transforms = [
        whitening(design, data.weight * observed)
        for design, observed in zip(data.designs, data.observed, strict=True)
    ]
    designs = tuple(t.T @ design for t, design in zip(transforms, data.designs, strict=True))
    return data._replace(designs=designs), linalg.block_diagonal(*transforms)


def _white(plain: Regressors) -> Regressors:
    transform = whitening(plain.matrix, jnp.ones_like(plain.matrix[0]))
    return Regressors(transform.T @ plain.matrix, transform)


def _linear(
    data: LinearData, prior: LinearPrior | RegressionPrior
) -> tuple[LinearData, LinearPrior | RegressionPrior]:
    data = data._replace(mean=_white(data.mean))
    if isinstance(prior, RegressionPrior):
        return data, whiten_prior(prior, data.mean.to_user)
    prior = prior._replace(coefficients=whiten_prior(prior.coefficients, data.mean.to_user))
    if data.variance is None:
        return data, prior
    assert isinstance(prior.variance, NormalPrior)
    variance = _white(data.variance)
    prior = prior._replace(variance=whiten_prior(prior.variance, variance.to_user))
    return data._replace(variance=variance), prior


def _hierarchical(
    data: HierarchicalData, prior: HierarchicalPrior
) -> tuple[HierarchicalData, HierarchicalPrior]:
    fixed = _white(data.fixed)
    coefficients = whiten_prior(prior.coefficients, fixed.to_user)
    return data._replace(fixed=fixed), prior._replace(coefficients=coefficients)


def _changepoint(
    family: Changepoint, data: ChangepointData, prior: RegressionPrior
) -> tuple[ChangepointData, RegressionPrior]:
    data = data._replace(regressors=_white(data.regressors))
    return data, whiten_prior(prior, family.to_user(data))


def _choice(data: ChoiceData, prior: ChoicePrior) -> tuple[ChoiceData, ChoicePrior]:
    person, transform = _white(Regressors(data.person, data.to_user))
    utilities, varying, _ = data.varying.shape
    to_user = linalg.block_diagonal(*[transform] * utilities, jnp.eye(varying))
    coefficients = whiten_prior(prior.coefficients, to_user)
    return data._replace(person=person, to_user=to_user), prior._replace(coefficients=coefficients)


def _duration(data: DurationData, prior: DurationPrior) -> tuple[DurationData, DurationPrior]:
    ones = jnp.ones_like(data.response)
    design = jnp.vstack([ones, data.design])
    transform = whitening(design, ones)
    # Orthogonal to a constant, the covariates are centred; their means move the baseline.
    slopes, offsets, count = transform[1:, 1:], transform[0, 1:], len(data.design)
    to_user = data.to_user.at[:count, :count].set(slopes).at[count:, :count].set(offsets)
    prior = prior._replace(
        coefficients=whiten_prior(prior.coefficients, slopes), shift=prior.shift @ slopes + offsets
    )
    return data._replace(design=transform[:, 1:].T @ design, to_user=to_user), prior


def whiten_family(family: object, data: tuple, prior: tuple) -> tuple[tuple, tuple]:
    """A family's data and prior, given in the user's units, with orthogonal regressors."""
    match family, data, prior:
        case _, LinearData(), LinearPrior() | RegressionPrior():
            return _linear(data, prior)
        case _, HierarchicalData(), HierarchicalPrior():
            return _hierarchical(data, prior)
        case Changepoint(), ChangepointData(), RegressionPrior():
            return _changepoint(family, data, prior)
        case _, ChoiceData(), ChoicePrior():
            return _choice(data, prior)
        case _, DurationData(), DurationPrior():
            return _duration(data, prior)
    return data, prior
