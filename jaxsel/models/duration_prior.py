"""The prior of a duration model, in words and as arrays."""

import jax.numpy as jnp
import numpy as np

from jaxsel import priors
from jaxsel.exceptions import OptionError
from jaxsel.families import duration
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
    return found


def _walk(part: priors.RandomWalk, default: NormalPrior) -> duration.WalkBaseline:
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
    return duration.WalkBaseline(
        first, RegressionPrior(part.shape * ones[0], part.rate * ones[0], *steps)
    )


def arrays(prior: priors.Prior, setup: Setup) -> duration.DurationPrior:
    part, (family, data, kinds, *_) = prior.baseline, setup
    accepted: dict[str, tuple[type[priors.Part], ...]] = {
        "coefficients": (priors.Normal,),
        "baseline": (priors.Normal, priors.RandomWalk),
        "frailty": (priors.InverseGamma,),
    }
    if not family.discrete:
        accepted["baseline"] += (priors.Gamma,)
    prior.check_kinds(**{block: accepted[block] for block in words(family)})
    coefficients, baseline, shift, frailty = default_prior(family, data)
    count, ones = len(data.design), jnp.ones_like(baseline.mean)
    if isinstance(part, priors.RandomWalk):
        baseline = _walk(part, baseline)
    elif isinstance(part, priors.Gamma):
        if part.minimum:
            raise OptionError("The baseline's Gamma takes no minimum.")
        baseline = duration.GammaBaseline(part.shape * ones, part.rate * ones)
    else:
        baseline = stated_normal(part, baseline, list(kinds)[count:], np.eye(len(ones)))
    if isinstance(part, priors.Normal | priors.Gamma):
        shift = setup.to_user[count, :count]
    coefficients = stated_normal(
        prior.coefficients, coefficients, kinds, setup.to_user[:count, :count]
    )
    return duration.DurationPrior(
        coefficients, baseline, shift, stated_variance(prior.frailty, frailty)
    )
