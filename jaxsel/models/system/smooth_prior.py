"""The stated prior of smooth terms, as the engine's arrays."""

import ast
from copy import deepcopy

import numpy as np
from jax import Array

from jaxsel import priors
from jaxsel.data.arithmetic import Evaluator, as_numbers
from jaxsel.data.expressions import Expression, parse_expression
from jaxsel.data.structure import Structure
from jaxsel.exceptions import OptionError
from jaxsel.latent.smooths import SmoothData
from jaxsel.latent.system import SystemData
from jaxsel.mcmc.prior import SmoothPrior, smooth_prior
from jaxsel.numerics.arrays import namespace, on_host

_POINTS = "(points)"


class _AtPoints(ast.NodeTransformer):
    """Puts the design points in place of a covariate, and notes any other column."""

    def __init__(self, covariate: Expression, variables: tuple[str, ...]) -> None:
        self._covariate = ast.unparse(covariate.tree)
        self._variables = variables
        self.others: list[str] = []

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.expr) and ast.unparse(node) == self._covariate:
            return ast.Name(_POINTS)
        if isinstance(node, ast.Name) and node.id in self._variables:
            self.others.append(node.id)
        return self.generic_visit(node)


def _mean_bends(text: str, label: str, covariate: Expression, data: SmoothData) -> Array:
    """The bends of the function that `text` states, in the units of the response."""
    expression, xp = parse_expression(text), namespace(data)
    replacing = _AtPoints(covariate, expression.variables)
    tree = replacing.visit(deepcopy(expression.tree))
    if replacing.others or not expression.rowwise:
        raise OptionError(
            f"The prior mean of {label!r} must be arithmetic on {covariate.text} alone, such as "
            f"'0.1 * {covariate.text}', not {text!r}. For several terms, give a dict by label."
        )
    points = data.points
    with np.errstate(all="ignore"):
        values = as_numbers(Evaluator({_POINTS: points}, xp).value(tree)) + 0 * points  # type: ignore[arg-type]
    if on_host(values) and not np.isfinite(values).all():
        raise OptionError(
            f"The prior mean of {label!r}, {text!r}, is infinite or undefined where "
            f"{covariate.text} is {points[~np.isfinite(values)][0]:g}."
        )
    return data.bends(values)  # type: ignore[arg-type]


def stated_smooths(
    part: priors.Smoothness,
    defaults: tuple[SmoothPrior, ...],
    structure: Structure,
    data: SystemData,
    units: np.ndarray,
) -> tuple[SmoothPrior, ...]:
    """The engine measures a covariate in shares of its range, and the response in `units`."""
    labels = [term.label(name) for name, term in structure.smooths]
    means, found = part.means(labels), []
    for k, (default, own) in enumerate(zip(defaults, data.smooths, strict=True)):
        unit = units[data.layout.smooths[k].equation]
        shape, rate, first_slope = default.shape, default.rate, default.bend_variances[0]
        if part.shape is not None:
            shape = part.by_label("shape", labels)[k]
        if part.rate is not None:
            rate = part.by_label("rate", labels)[k] * own.reach / unit**2
        if part.initial_variance is not None:
            initial = part.by_label("initial_variance", labels)[k]
            first_slope = initial / (own.reach * own.spacings[0] ** 2)
        prior = smooth_prior(own, shape, rate, first_slope)
        if (text := means[k]) is not None:
            covariate = structure.smooths[k][1].covariate
            prior = prior._replace(mean=_mean_bends(text, labels[k], covariate, own) / unit)
        found.append(prior)
    return tuple(found)
