"""What a mixture posterior reports, free of label switching and of the unidentified scale."""

import math
from collections.abc import Mapping

import numpy as np

from jaxsel.data.design import Design
from jaxsel.estimators.evidence import engine_values
from jaxsel.exceptions import ConvergenceWarning, DataError, OptionError, check_choice, check_count
from jaxsel.mcmc.blocks.latent import active_rows
from jaxsel.mcmc.laws.mixture import MixtureErrors
from jaxsel.mcmc.mixtures.density import Reported, parameter_count
from jaxsel.mcmc.mixtures.evidence import counted_draws, log_evidence
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models.system.base import StatedSystem
from jaxsel.results.cautions import Caution
from jaxsel.results.error_distribution import ErrorDistribution
from jaxsel.results.evidence import Evidence, checked_evidence
from jaxsel.results.posterior import Posterior
from jaxsel.runtime.entry import double_precision
from jaxsel.runtime.threads import one_blas_thread

COMPONENT_FIELDS = ("component_weights", "component_means", "component_covariances")
#: What the marginal likelihood also needs of each draw. These stay in the engine's units.
_HIDDEN_FIELDS = ("component_rows", "component_origin", "component_units", "component_factor")
_DRAWS_PER_PARAMETER = 20
#: Any limit is reached now and then in a long run. So small a share of draws does no harm.
_MOST_TRUNCATED = 0.001


def check_intercepts(design: Design) -> None:
    for j, (name, equation) in enumerate(design.equations.items()):
        if j in design.layout.probits:
            continue
        if np.sum(np.mean(equation.observed_regressors(), axis=1) ** 2) < 1 - 1e-8:
            raise DataError(
                f"With mixture errors, equation {name!r} needs an intercept, which absorbs the "
                "mean of the errors."
            )


def _unit_factors(design: Design) -> dict[str, np.ndarray]:
    scales = np.array([equation.scale for equation in design.equations.values()])
    return dict(zip(COMPONENT_FIELDS, (np.ones(()), scales, np.outer(scales, scales)), strict=True))


def components_in_user_units(
    design: Design, record: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The components of each draw, with equations in the engine's order."""
    scaled = {name: record[name] * factor for name, factor in _unit_factors(design).items()}
    return scaled | {name: record[name] for name in _HIDDEN_FIELDS}


def components_in_engine_units(design: Design, posterior: Posterior) -> tuple[np.ndarray, ...]:
    """The weights, means and covariances; or nothing, if the errors are no mixture."""
    factors, extras = _unit_factors(design), posterior.extras
    return tuple(extras[name] / factor for name, factor in factors.items() if name in extras)


def log_marginal_likelihood(
    model: StatedSystem, posterior: Posterior, method: str | None, seed: int
) -> Evidence:
    check_choice("method", method or "bridge", ["bridge"], " for mixture errors")
    values, data = engine_values(posterior, model.posed.report), model.design.arrays
    if data.smooths:
        raise OptionError(
            "Mixture errors with smooth terms have no marginal likelihood. Use the leave-one-out "
            "score of js.compare."
        )
    if _HIDDEN_FIELDS[0] not in posterior.extras:
        raise OptionError(
            "These draws come from an earlier version of jaxsel, which did not keep all that the "
            "marginal likelihood of a mixture needs. Call sample() again."
        )
    law = model.error_model.sweep_law(data.layout)
    assert isinstance(law, MixtureErrors)
    rows, *hidden = (posterior.extras[name] for name in _HIDDEN_FIELDS)
    reported = Reported(values, *components_in_engine_units(model.design, posterior), *hidden)  # type: ignore[arg-type]
    used, slots = counted_draws(law, rows)
    needed = _DRAWS_PER_PARAMETER * parameter_count(law, data.layout, slots[used][0].sum())
    if used.sum() < needed:
        raise OptionError(
            f"The bridge estimate needs at least {math.ceil(needed / used.mean()):,} draws in all."
        )
    # Methods that simulate the missing responses put every row in a component.
    everywhere = rows[0, 0].sum() == data.weight.sum()
    counted = np.any(law.covered(active_rows(data, everywhere)), axis=0)
    with double_precision(), one_blas_thread(), np.errstate(all="ignore"):
        value, error = log_evidence(
            law, check_count("seed", seed, 0), reported, rows, data, counted, model.engine_prior()
        )
        return checked_evidence((model.posed.user_loglik(value), error), "bridge")  # type: ignore[arg-type]


def truncation_cautions(record: Mapping[str, np.ndarray], slots: int) -> list[Caution]:
    truncated = np.asarray(record.get("truncated", False))
    if truncated.mean() <= _MOST_TRUNCATED:
        return []
    count = int(truncated.sum())
    message = (
        f"The Dirichlet process reached its limit of {slots} components in {count:,} of the "
        "draws, so the posterior is approximate. Use "
        f"js.DirichletProcess(max_components={2 * slots})."
    )
    return [Caution("truncated", ConvergenceWarning, message)]


def _prior_chance_of_one(rows: int, shape: float, rate: float) -> float:
    from scipy.special import gammaincinv, gammaln

    alpha = gammaincinv(shape, (np.arange(2000) + 0.5) / 2000) / rate
    return float(np.mean(np.exp(gammaln(rows) + gammaln(alpha + 1) - gammaln(alpha + rows))))


def normality_findings(posterior: Posterior, prior: SystemPrior, rows: int) -> list[str]:
    """The Dirichlet process's test of normality, in words."""
    if "components" not in posterior.kinds:
        return []
    chance = float((posterior.draws["components"] == 1).mean())
    law = prior.law
    before = _prior_chance_of_one(
        rows, float(law.concentration_shape), float(law.concentration_rate)
    )
    verdict = "rejected" if chance < 0.05 * before else "not rejected"
    return [
        f"A single normal component has posterior probability {chance:.3f} (prior {before:.3f}): "
        f"normal errors are {verdict}."
    ]


def error_distribution(model: StatedSystem, posterior: Posterior) -> ErrorDistribution:
    if COMPONENT_FIELDS[0] not in posterior.extras:
        raise OptionError("error_distribution() is for js.Mixture and js.DirichletProcess errors.")
    names = list(model.design.structure.equations)
    order = [model.design.structure.order.index(name) for name in names]
    weights, means, covariances = (
        posterior.extras[name].reshape(-1, *posterior.extras[name].shape[2:])
        for name in COMPONENT_FIELDS
    )
    counts = posterior.draws.get("components")
    return ErrorDistribution(
        tuple(names),
        weights,
        means[..., order],
        covariances[..., order, :][..., order],
        None if counts is None else counts.to_numpy().astype(int),
    )
