"""A system as a NumPyro model, under the same prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsel.exceptions import OptionError
from jaxsel.latent.laws.student import Student
from jaxsel.latent.likelihood import log_likelihood
from jaxsel.latent.parameters import position_of
from jaxsel.latent.system import Layout
from jaxsel.mcmc.blocks.covariance import Covariance
from jaxsel.mcmc.laws.student import StudentState
from jaxsel.mcmc.parameters import Parameters, identified
from jaxsel.mcmc.posterior import supports
from jaxsel.mcmc.prior import NormalPrior, RegressionPrior
from jaxsel.models.system.base import StatedSystem
from jaxsel.numerics import linalg
from jaxsel.runtime.entry import double_precision


def _normal_site(name: str, prior: NormalPrior) -> Array:
    import numpyro
    import numpyro.distributions as dist

    if len(prior.mean) == 0:
        return jnp.zeros(0)
    law = dist.MultivariateNormal(jnp.asarray(prior.mean), precision_matrix=prior.precision)
    return numpyro.sample(name, law)


def _covariance_sites(
    layout: Layout, names: list[str], regressions: tuple[RegressionPrior, ...]
) -> Covariance:
    import numpyro
    import numpyro.distributions as dist

    links, variances = [], []
    for j, (name, prior) in enumerate(zip(names, regressions, strict=True)):
        variance: Any = 1.0
        if j in layout.scale_slots:
            variance = numpyro.sample(
                f"_variance[{name}]", dist.InverseGamma(prior.shape, prior.rate)
            )
        variances.append(variance)
        if len(prior.mean) == 0:
            links.append(jnp.zeros(0))
            continue
        root = linalg.cholesky(linalg.inverse(jnp.asarray(prior.precision))) * jnp.sqrt(variance)
        if prior.df < float("inf"):
            law = dist.MultivariateStudentT(prior.df, jnp.asarray(prior.mean), root)
        else:
            law = dist.MultivariateNormal(jnp.asarray(prior.mean), scale_tril=root)
        links.append(numpyro.sample(f"_links[{name}]", law))
    return Covariance(tuple(links), jnp.array(variances))


def to_numpyro(self: StatedSystem) -> Callable[[], dict[str, Array]]:
    """Write the model for NumPyro, with the same posterior. Run it in double precision.

    Returns:
        A NumPyro model of no arguments. Each parameter is a deterministic site, and the model
        returns them as a dict, so another model can call it and add terms.
    """
    design, report = self.design, self.posed.report
    if not supports(design.layout) or self.error_model.mixed:
        raise OptionError("This model has no likelihood with its latent data integrated out.")
    with double_precision():
        prior = jax.device_get(self.engine_prior())
    law = self.error_model.sweep_law()

    def program() -> dict[str, Array]:
        import numpyro
        import numpyro.distributions as dist

        data = jax.tree.map(jnp.asarray, design.arrays)
        errors: Any = _covariance_sites(design.layout, list(design.equations), prior.regressions)
        if design.law == Student():
            nu = jnp.asarray(prior.law.minimum)
            if self.error_model.nu is None:
                nu += numpyro.sample("_nu_excess", dist.Gamma(prior.law.shape, prior.law.rate))
            errors = StudentState(errors, nu, None)
        sites = _normal_site("_coefficients", prior.coefficients), _normal_site("_gaps", prior.gaps)
        natural = identified(law, Parameters(*sites, errors), data)
        loglik = log_likelihood(position_of(design.layout, natural), data)
        numpyro.factor("_likelihood", loglik + design.log_jacobian.sum())
        values = dict(zip(report.kinds, report.values(natural), strict=True))
        return {label: numpyro.deterministic(label, value) for label, value in values.items()}

    return program
