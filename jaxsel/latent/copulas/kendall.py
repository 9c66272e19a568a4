"""Kendall's tau, as it is reported beside theta."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.latent.copulas.base import CopulaFamily
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.numerics.rowwise import rowwise


def _tau_and_slope(family: CopulaFamily, theta: Array) -> tuple[Array, Array]:
    return jax.jvp(
        lambda at: family.tau(family.transform.inverse(at)), (theta,), (jnp.ones_like(theta),)
    )


def tau_and_slope(law: CopulaLaw, theta: Array) -> tuple[Array, Array]:
    """At any array of thetas, on the host or traced."""
    tau, slope = rowwise(_tau_and_slope, law.copula, theta.ravel())
    # Adding zero takes the sign from a tau of zero.
    return law.direction * tau.reshape(theta.shape) + 0.0, law.direction * slope.reshape(
        theta.shape
    )


def tau_kind(law: CopulaLaw) -> str:
    if not law.copula.one_sided:
        return "tau"
    return "tau>=0" if law.direction > 0 else "tau<=0"
