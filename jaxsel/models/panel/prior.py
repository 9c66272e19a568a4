"""A panel's stated prior, as the engine's arrays and in words."""

from dataclasses import replace

from jax import Array

from jaxsel import priors
from jaxsel.families.panel_prior import ExponentialSpreads, PanelPrior, WishartSpreads
from jaxsel.latent.panel import PanelData
from jaxsel.latent.system import Layout
from jaxsel.mcmc import prior as engine
from jaxsel.mle.twostep import least_squares
from jaxsel.models.system.base import StatedSystem
from jaxsel.models.system.prior import COEFFICIENT_WORDS, resolve_prior
from jaxsel.problem import Problem
from jaxsel.runtime.entry import double_precision

#: The prior mean of an effect's standard deviation: in least-squares residual ones, if continuous.
EFFECT_MEAN = 2.0


def _within_variance(data: PanelData) -> Array:
    """Of the outcome's least-squares residuals, about their group means."""
    rows = data.rows
    seen, response = rows.weight * rows.observed[1], rows.less_offset(1, rows.responses[1])
    coefficients, variance, _ = least_squares(rows.designs[1], response, seen)
    changes = data.within_groups(response - coefficients @ rows.designs[1], seen)
    # One more row, with the whole variance, serves where no group has two outcomes.
    return (changes @ changes + variance) / (seen.sum() - (data.by_group(seen) > 0).sum() + 1)


@double_precision()
def panel_prior(model: StatedSystem, problem: Problem[PanelData]) -> PanelPrior:
    """It is found on the host for a table, and traced in a study. Every group has weight one."""
    stated, data = model.prior, problem.data
    stated.check_blocks(["coefficients", "covariance", "random"])

    def of_pooled_model(prior: priors.Prior) -> engine.SystemPrior:
        rows = replace(problem, data=data.rows)  # type: ignore[arg-type]
        return resolve_prior(prior, model.stated, rows, model.error_model)  # type: ignore[arg-type]

    pooled = of_pooled_model(replace(stated, random=None))
    if data.rows.layout.scale_slots and isinstance(stated.covariance, priors.Obrizan | None):
        # Groups may differ far more than their rows do, and sigma is that of the rows alone.
        selection, outcome = pooled.regressions
        outcome = outcome._replace(rate=engine.VARIANCE_RATE * _within_variance(data))
        pooled = pooled._replace(regressions=(selection, outcome))
    if stated.random is not None:
        chain = of_pooled_model(priors.Prior(covariance=stated.random)).regressions
        return PanelPrior(pooled, WishartSpreads(chain))
    means = EFFECT_MEAN * engine.residual_variances(data.rows) ** 0.5
    return PanelPrior(pooled, ExponentialSpreads(means))


def describe_prior(prior: priors.Prior, layout: Layout) -> str:
    covariance, unit = "rho uniform", ""
    if layout.scale_slots:
        covariance += (
            f", conditional variance inverse gamma({engine.VARIANCE_SHAPE:g}, "
            f"{engine.VARIANCE_RATE:g} times the residual variance within groups)"
        )
        unit = " (times the least-squares residual sd, for the outcome)"
    random = f"rho_effects uniform, sigma_effect exponential with mean {EFFECT_MEAN:g}{unit}"
    return prior.describe(
        {"coefficients": COEFFICIENT_WORDS, "covariance": covariance, "random": random}
    )
