"""The prior of a duration model, in words and as arrays."""

import jax.numpy as jnp
import numpy as np

from jaxsel import priors
from jaxsel.exceptions import OptionError
from jaxsel.families import dirichlet_frailty, duration
from jaxsel.families.duration_priors import DurationPrior, LogGamma, WalkBaseline
from jaxsel.mcmc.prior import COEFFICIENT_SPREAD, NormalPrior, RegressionPrior
from jaxsel.models.family.model import Setup, default_prior
from jaxsel.models.family.regression import stated_normal, stated_variance


def words(family: duration.Duration) -> dict[str, str]:
    """Each block's default."""
    found = {
        "coefficients": f"normal, with sd {COEFFICIENT_SPREAD:g} on orthogonalised covariates",
        "baseline": f"at the mean covariates, normal with sd {duration.BASELINE_SD:g} "
        "around the overall rate",
    }
    if family.frailty:
        found["frailty"] = f"inverse gamma({duration.FRAILTY_SHAPE:g}, {duration.FRAILTY_RATE:g})"
    if isinstance(family, dirichlet_frailty.DirichletFrailty):
        law = dirichlet_frailty.CONCENTRATION_SHAPE, dirichlet_frailty.CONCENTRATION_RATE
        found["concentration"] = "gamma({:g}, {:g})".format(*law)
    return found


def _gamma(part: priors.Gamma, block: str, count: int) -> LogGamma:
    if part.minimum:
        raise OptionError(f"The Gamma prior for {block} cannot have a minimum.")
    return LogGamma(part.shape * jnp.ones(count), part.rate * jnp.ones(count))


def _walk(part: priors.RandomWalk, default: NormalPrior) -> WalkBaseline:
    """The first level keeps its default. The first difference of each lower order is N(0, 1)."""
    order, ones = part.order, jnp.ones_like(default.mean)
    if len(ones) < order:
        raise OptionError(
            f"A RandomWalk of order {order} needs at least {order} pieces, and this baseline has "
            f"{len(ones)}. Give more breaks=."
        )
    differences = np.stack([np.diff(np.eye(order), lower, axis=0)[0] for lower in range(order)])
    precisions = ones[:order].at[0].set(default.precision[0, 0])
    first = NormalPrior(default.mean[:order], differences.T * precisions @ differences)
    steps = 0 * ones[order:], jnp.diag(ones[order:]), jnp.inf * ones[0]
    return WalkBaseline(first, RegressionPrior(part.shape * ones[0], part.rate * ones[0], *steps))


def arrays(prior: priors.Prior, setup: Setup) -> DurationPrior:
    part, (family, data, kinds, *_) = prior.baseline, setup
    accepted: dict[str, tuple[type[priors.Part], ...]] = {
        "coefficients": (priors.Normal,),
        "baseline": (priors.Normal, priors.RandomWalk),
        "frailty": (priors.InverseGamma,),
        "concentration": (priors.Gamma,),
    }
    if not family.discrete:
        accepted["baseline"] += (priors.Gamma,)
    prior.check_kinds(**{block: accepted[block] for block in words(family)})
    coefficients, baseline, shift, frailty, concentration = default_prior(family, data)
    count, pieces = len(data.design), len(baseline.mean)
    if isinstance(part, priors.RandomWalk):
        baseline = _walk(part, baseline)
    elif isinstance(part, priors.Gamma):
        baseline = _gamma(part, "baseline", pieces)
    else:
        baseline = stated_normal(part, baseline, list(kinds)[count:], np.eye(pieces))
    if isinstance(part, priors.Normal | priors.Gamma):
        shift = setup.to_user[count, :count]
    coefficients = stated_normal(
        prior.coefficients, coefficients, kinds, setup.to_user[:count, :count]
    )
    if prior.concentration is not None:
        concentration = _gamma(prior.concentration, "concentration", 1)
    frailty = stated_variance(prior.frailty, frailty)
    return DurationPrior(coefficients, baseline, shift, frailty, concentration)
