"""What a mixture posterior reports, free of label switching and of the unidentified scale."""

from collections.abc import Mapping

import numpy as np

from jaxsel.data.design import Design
from jaxsel.exceptions import ConvergenceWarning, DataError, OptionError
from jaxsel.mcmc.prior import SystemPrior
from jaxsel.models.system.base import StatedSystem
from jaxsel.results.cautions import Caution
from jaxsel.results.error_distribution import ErrorDistribution
from jaxsel.results.posterior import Posterior

COMPONENT_FIELDS = ("component_weights", "component_means", "component_covariances")


def check_intercepts(design: Design) -> None:
    for j, (name, equation) in enumerate(design.equations.items()):
        if j in design.layout.probits:
            continue
        if np.sum(np.mean(equation.observed_regressors(), axis=1) ** 2) < 1 - 1e-8:
            raise DataError(
                f"With mixture errors, equation {name!r} needs an intercept, which takes in "
                "the mean of the errors."
            )


def components_in_user_units(
    design: Design, record: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The components of each draw, with equations in the engine's order."""
    scales = np.array([equation.scale for equation in design.equations.values()])
    factors = 1.0, scales, np.outer(scales, scales)
    return {
        name: record[name] * factor for name, factor in zip(COMPONENT_FIELDS, factors, strict=True)
    }


def truncation_doubts(record: Mapping[str, np.ndarray], slots: int) -> list[Caution]:
    count = int(np.sum(record.get("truncated", 0)))
    message = (
        f"The truncation at {slots} components bound in {count:,} of the draws, so the posterior "
        f"is approximate. Use js.DirichletProcess(max_components={2 * slots})."
    )
    return [Caution("truncated", ConvergenceWarning, message)] if count else []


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
        f"One component has posterior probability {chance:.3f} (prior {before:.3f}): "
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
