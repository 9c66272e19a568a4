"""A stated prior, as the engine's arrays and in words."""

from typing import Any

import jax
import numpy as np

from jaxsel import priors
from jaxsel.data.structure import Structure
from jaxsel.exceptions import OptionError
from jaxsel.latent.system import Layout, SystemData
from jaxsel.mcmc import prior as engine
from jaxsel.mcmc.laws.mixture import MixturePrior
from jaxsel.mcmc.prior import NormalPrior, NuPrior, RegressionPrior, SystemPrior
from jaxsel.models.system.error_model import ErrorModel
from jaxsel.models.system.errors import DirichletProcess
from jaxsel.models.system.smooth_prior import stated_smooths
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import Values, namespace
from jaxsel.problem import Problem
from jaxsel.runtime.entry import double_precision

#: On a thousand rows, it gives normal errors a prior probability of about a third.
DEFAULT_CONCENTRATION = priors.Gamma(1.0, 4.0)

COEFFICIENT_WORDS = (
    f"normal, centred on zero slopes, with sd {engine.COEFFICIENT_SPREAD:g} times the response's "
    "sd on orthogonalised regressors"
)
VARIANCE_WORDS = (
    f"inverse gamma({engine.VARIANCE_SHAPE:g}, {engine.VARIANCE_RATE:g} times the least-squares "
    "residual variance)"
)
NU_WORDS = f"{engine.NU_MINIMUM:g} + gamma({engine.NU_SHAPE:g}, rate {engine.NU_RATE:g})"


def used_blocks(layout: Layout, errors: ErrorModel) -> list[str]:
    """The blocks of `Prior` that a layout has."""
    correlated = layout.correlation_slots and not errors.copula
    present = {
        "coefficients": True,
        "covariance": not errors.mixed and bool(layout.scale_slots or correlated),
        "cutpoints": any(equation.rule.free_cutpoints for equation in layout.equations),
        "nu": errors.has_nu and errors.nu is None,
        "smoothness": bool(layout.smooths),
        "components": errors.mixed,
        "concentration": isinstance(errors.mixture, DirichletProcess),
    }
    return [block for block, used in present.items() if used]


def normal_prior(
    part: priors.Normal | priors.Conjugate, labels: list[str], to_user: Values
) -> NormalPrior:
    """Independent normals on the user's coefficients, as a prior on the engine's."""
    mean, sd = part.moments(labels)
    root = to_user / sd[:, None]
    return NormalPrior(linalg.solve(to_user, mean), root.T @ root)  # type: ignore[arg-type]


def _g_prior(data: SystemData, g: float) -> NormalPrior:
    variances = engine.residual_variances(data)
    blocks = [
        linalg.gram(design, data.weight * data.observed[j]) / (g * variances[j])
        for j, design in enumerate(data.designs)
    ]
    precision = linalg.block_diagonal(*blocks)
    return NormalPrior(0 * precision[0], precision)


def _residual_matrix(data: SystemData) -> jax.Array:
    return namespace(data).diag(engine.residual_variances(data))


def _wishart(
    part: priors.InverseWishart, structure: Structure, layout: Layout, units: np.ndarray
) -> tuple[RegressionPrior, ...]:
    matrix = part.matrix(len(layout))
    order = [list(structure.equations).index(name) for name in structure.order]
    return engine.inverse_wishart(
        layout, part.df, matrix[np.ix_(order, order)] / np.outer(units, units)
    )


def _regression(
    part: priors.VanHasselt | priors.Obrizan | priors.InverseGamma,
    default: RegressionPrior,
    unit: float,
    linked: np.ndarray,
) -> RegressionPrior:
    """One equation's prior. `unit` and `linked` are the scales of its response and its links'."""
    if isinstance(part, priors.VanHasselt | priors.InverseGamma):
        default = default._replace(shape=part.shape, rate=part.rate / unit**2)  # type: ignore[arg-type]
    if isinstance(part, priors.InverseGamma):
        return default
    if isinstance(part, priors.Obrizan):
        mean, spread = -part.mean, part.sd**2
    else:
        mean, spread = part.mean, part.spread
    precision: Any = np.diag(linked**2 / spread)
    return default._replace(mean=mean * linked / unit, precision=precision, df=np.inf)  # type: ignore[arg-type]


def _mixture_parts(prior: priors.Prior, layout: Layout) -> tuple[priors.Components, priors.Gamma]:
    components = prior.components or priors.Components(df=len(layout) + 2.0)
    return components, prior.concentration or DEFAULT_CONCENTRATION


def _mixture(
    prior: priors.Prior, structure: Structure, data: SystemData, units: np.ndarray
) -> tuple[tuple[RegressionPrior, ...], MixturePrior]:
    layout = data.layout
    part, concentration = _mixture_parts(prior, layout)
    if part.df <= len(layout) + 1 or concentration.minimum:
        raise OptionError(
            f"Components needs df > {len(layout) + 1}, for the errors to have a variance, and the "
            "Gamma prior for concentration cannot have a minimum."
        )
    if part.scale is None:
        regressions = engine.inverse_wishart(layout, part.df, _residual_matrix(data))
    else:
        regressions = _wishart(priors.InverseWishart(part.df, part.scale), structure, layout, units)
    values: Any = part.spread, part.factor_shape, part.factor_rate, part.weight
    return regressions, MixturePrior(*values, concentration.shape, concentration.rate)  # type: ignore[call-arg, arg-type]


@double_precision()
def resolve_prior(
    prior: priors.Prior,
    structure: Structure,
    problem: Problem[SystemData],
    errors: ErrorModel,
    free_scale: bool = False,
) -> SystemPrior:
    """The engine's prior. It is found on the host for a table, and traced in a study."""
    data, labels, units = problem.data, problem.report.labels, np.array(problem.scales)
    layout, resolved, count = data.layout, engine.default_prior(data), data.layout.coefficient_count
    prior.check_blocks(used_blocks(layout, errors))
    to_user = (
        np.eye(count) if problem.report.to_user is None else problem.report.to_user[:count, :count]
    )

    if isinstance(prior.coefficients, priors.Normal):
        names = [label.name for label in labels[:count]]
        stated = normal_prior(prior.coefficients, names, to_user)
        resolved = resolved._replace(coefficients=stated)
    elif isinstance(prior.coefficients, priors.Conjugate):
        raise OptionError("Conjugate is for Linear and Changepoint. Use Normal or GPrior.")
    elif prior.coefficients is not None:
        resolved = resolved._replace(coefficients=_g_prior(data, prior.coefficients.g))

    part, regressions = prior.covariance, resolved.regressions
    law: Any = resolved.law
    if errors.copula is not None and not isinstance(part, priors.InverseGamma | None):
        raise OptionError(
            "Under a copula the covariance prior is an InverseGamma, for sigma squared. Kendall's "
            "tau is uniform."
        )
    if errors.mixed:
        regressions, law = _mixture(prior, structure, data, units)
    elif isinstance(part, priors.InverseWishart):
        regressions = _wishart(part, structure, layout, units)
    elif part is not None and free_scale:
        raise OptionError("With method='van_hasselt_1', the covariance prior is an InverseWishart.")
    elif part is not None:
        regressions = tuple(
            _regression(part, default, units[j], units[list(layout.equations[j].links)])
            for j, default in enumerate(regressions)
        )
    elif free_scale:
        regressions = engine.inverse_wishart(layout, len(layout) + 1.0, _residual_matrix(data))
    resolved = resolved._replace(regressions=regressions)

    if prior.smoothness is not None:
        smooths = stated_smooths(prior.smoothness, resolved.smooths, structure, data, units)
        resolved = resolved._replace(smooths=smooths)
    if prior.cutpoints is not None:
        names = [label.name for label in labels if label.kind == "cutpoint"]
        resolved = resolved._replace(gaps=normal_prior(prior.cutpoints, names, np.eye(len(names))))
    if errors.nu is not None:
        law = law._replace(minimum=errors.nu)
    elif prior.nu is not None:
        law = NuPrior(prior.nu.minimum, prior.nu.shape, prior.nu.rate)  # type: ignore[arg-type]
    dtype = data.weight.dtype
    return jax.tree.map(
        lambda leaf: namespace(data).asarray(leaf, dtype), resolved._replace(law=law)
    )


def describe_prior(
    prior: priors.Prior, layout: Layout, errors: ErrorModel, free_scale: bool
) -> str:
    """The prior of each block, for the summary."""
    covariance = []
    if layout.scale_slots:
        variances = "sigma squared" if errors.copula else "conditional variances"
        covariance.append(f"{variances} {VARIANCE_WORDS}")
    if layout.correlation_slots and not errors.copula:
        covariance.append("rho uniform" if len(layout) == 2 else "correlations near uniform")
    if free_scale:
        covariance = [f"inverse Wishart({len(layout) + 1}, least-squares residual variances)"]
    defaults = {
        "coefficients": COEFFICIENT_WORDS,
        "covariance": ", ".join(covariance),
        "smoothness": "a random walk in the slope, whose total change has an inverse "
        f"gamma({engine.BENDING_SHAPE:g}, {engine.BENDING_RATE:g}) variance, in units of the "
        "residual variance over the covariate's squared range",
        "cutpoints": f"log gaps normal({engine.GAP_MEAN:g}, sd {engine.GAP_SD:g})",
        "nu": NU_WORDS,
    }
    defaults["components"], defaults["concentration"] = map(str, _mixture_parts(prior, layout))
    words = {block: defaults[block] for block in used_blocks(layout, errors)}
    return prior.describe(words | ({"tau": "uniform over its range"} if errors.copula else {}))
