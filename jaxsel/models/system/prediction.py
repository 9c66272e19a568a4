"""The quantities that a system can predict."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.design import Design
from jaxsel.data.smooths import covariate
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.latent.links import Link
from jaxsel.latent.responses import Binary, Censored, Continuous, Ordered
from jaxsel.numerics import bivariate, normal, student
from jaxsel.results.prediction import Predictor, category_number, factor_variables

if TYPE_CHECKING:
    from jaxsel.models.system.model import SystemModel


@dataclass(frozen=True)
class _Errors:
    """The standardised error law, at one vector of parameters."""

    design: Design
    named: dict[str, Array]

    def scale(self, name: str) -> Any:
        return self.named.get(self.design.structure.sigma_label(name), 1.0)

    def rho(self, name: str, other: str) -> Any:
        return self.named.get(self.design.structure.rho_label(name, other), 0.0)

    def cdf(self, x: Array) -> Array:
        nu = self.named.get("nu")
        return jnp.exp(
            normal.log_cdf(x) if nu is None else student.log_cdf_by_tail(x, 1 / nu, None)
        )

    def mills(self, x: Array) -> Array:
        nu = self.named.get("nu")
        return normal.mills_ratio(x) if nu is None else student.mills_ratio_by_tail(x, 1 / nu)


def _censored(errors: _Errors, name: str, index: Array) -> dict[str, Array]:
    rule: Any = errors.design.equations[name].rule
    scale, inside, shift, clipped = errors.scale(name), 1.0, 0.0, 0.0
    for limit, sign in ((rule.lower, 1), (rule.upper, -1)):
        if np.isfinite(limit):
            within = sign * (index - limit) / scale
            beyond = errors.cdf(-within)
            inside -= beyond  # type: ignore[assignment]
            shift += sign * scale * errors.cdf(within) * errors.mills(within)  # type: ignore[assignment]
            clipped += limit * beyond
    # With one limit, the Mills ratio gives the conditional mean even where `inside` underflows.
    one_sided = (1 if np.isfinite(rule.lower) else -1) * scale * errors.mills(within)
    return {
        "probability": jnp.asarray(inside),
        "conditional": index
        + (shift / inside if np.isfinite(rule.lower + rule.upper) else one_sided),
        "mean": inside * index + shift + clipped,
    }


def _mean(errors: _Errors, name: str, index: Array, category: int | None) -> Array:
    rule, structure = errors.design.equations[name].rule, errors.design.structure
    if isinstance(rule, Ordered):
        assert category is not None
        free = [errors.named[structure.cutpoint_label(name, n)] for n in range(2, rule.levels)]
        edges = [None, 0.0, *free, None][category : category + 2]
        below, up_to = (None if edge is None else errors.cdf(edge - index) for edge in edges)
        return (1.0 if up_to is None else up_to) - (0.0 if below is None else below)  # type: ignore[return-value]
    if isinstance(rule, Link):
        return jnp.exp(rule.log_probability(index, 1.0))
    if rule.noisy:
        return jnp.exp(index + errors.scale(name) ** 2 / 2)
    if isinstance(rule, Censored):
        return _censored(errors, name, index)["mean"]
    return errors.cdf(index) if isinstance(rule, Binary) else index


def _with_selection(
    kind: str, name: str, gate: str, errors: _Errors, indices: dict[str, Array]
) -> Array:
    design = errors.design
    threshold = getattr(design.equations[gate].rule, "lower", 0.0)
    sign = -1 if gate in design.structure.equations[name].observed_unless else 1
    sign *= -1 if kind == "unselected" else 1
    chosen = sign * (indices[gate] - threshold) / errors.scale(gate)
    if kind in ("probability", "mills"):
        return errors.cdf(chosen) if kind == "probability" else errors.mills(chosen)
    rho = sign * errors.rho(name, gate)
    if isinstance(design.equations[name].rule, Binary):
        both = bivariate.log_cdf(indices[name], chosen, jnp.broadcast_to(rho, chosen.shape))
        given = jnp.exp(both - normal.log_cdf(chosen))
    elif design.equations[name].rule.noisy:
        tilt = normal.log_cdf(chosen + rho * errors.scale(name)) - normal.log_cdf(chosen)
        given = _mean(errors, name, indices[name] + tilt, None)
    else:
        given = indices[name] + rho * errors.scale(name) * errors.mills(chosen)
    return given * errors.cdf(chosen) if kind == "unconditional" else given


def _gate(design: Design, name: str) -> str | None:
    """The one always-observed equation that selects this one, or whose treatment enters it."""
    structure = design.structure
    gates = structure.equations[name].gates
    if (
        not gates
        and structure.short_labels
        and name == "outcome"
        and "selection" in structure.equations
    ):
        return "selection"
    simple = (
        len(structure.conditions(name)) == 1
        and getattr(design.equations[gates[0]].rule, "upper", np.inf) == np.inf
    )
    return gates[0] if simple else None


def _links(
    model: "SystemModel", name: str, category: int | None
) -> dict[str, tuple[tuple[str, ...], Callable]]:
    """Kind -> the equations it needs, and its function of (errors, indices)."""
    design = model.design
    rule, gate = design.equations[name].rule, _gate(design, name)
    links: dict[str, Any] = {"latent": ((name,), lambda _, indices: indices[name])}
    if isinstance(model.errors, str) or isinstance(rule, Continuous):
        links["mean"] = (
            (name,),
            lambda errors, indices: _mean(errors, name, indices[name], category),
        )
    if not isinstance(model.errors, str):
        return links
    if gate is not None:
        for kind in ("probability", "mills"):
            links[kind] = (gate,), partial(_with_selection, kind, name, gate)
        closed = (
            isinstance(rule, Continuous)
            or rule.noisy
            or (isinstance(rule, Binary) and not design.student)
        )
        for kind in ("conditional", "unselected", "unconditional") * (
            closed and bool(design.structure.equations[name].gates)
        ):
            links[kind] = (name, gate), partial(_with_selection, kind, name, gate)
    elif isinstance(rule, Censored):
        for kind in ("probability", "conditional"):
            links[kind] = (
                (name,),
                lambda errors, indices, kind=kind: _censored(errors, name, indices[name])[kind],
            )
    elif rule.discrete:
        links["probability"] = links["mean"]
    return links


def chosen_equation(design: Design, equation: str | None) -> str:
    names = list(design.structure.equations)
    if equation is None and {"treated", "untreated"} <= set(names):
        raise OptionError("Say which regime: equation='treated' or equation='untreated'.")
    check_choice("equation", equation or names[0], names)
    return equation or names[0]


def categories(design: Design, kind: str, equation: str | None) -> tuple:
    name = chosen_equation(design, equation)
    own_law = kind == "mean" or (kind == "probability" and _gate(design, name) is None)
    own = design.equations[name]
    return own.levels if own_law and isinstance(own.rule, Ordered) else ()


def _inputs(design: Design, needed: tuple[str, ...], frame: pd.DataFrame) -> dict[str, Any]:
    inputs = {}
    for name in needed:
        equation = design.equations[name]
        pairs = [term.interpolation(covariate(term.term, frame)) for term in equation.smooths]
        inputs[name] = equation.encoding.matrix(frame), [(at.T, share.T) for at, share in pairs]
    return inputs


def predictor(
    model: "SystemModel", result: Any, kind: str, equation: str | None, category: Any
) -> Predictor:
    design, labels = model.design, list(result.kinds)
    name = chosen_equation(design, equation)
    links = _links(model, name, category_number(categories(design, kind, name), category))
    check_choice("kind", kind, links, " for this equation and error law")
    needed, link = links[kind]
    ends = np.cumsum([len(labels), *(len(term.points) for term in design.smooths)])
    starts = {term.label: start for term, start in zip(design.smooths, ends, strict=False)}

    def indices(vector: Array, inputs: dict[str, Any]) -> dict[str, Array]:
        found = {}
        for other, (matrix, pairs) in inputs.items():
            own = design.equations[other]
            found[other] = (
                matrix
                @ vector[np.array([labels.index(f"{other}[{c}]") for c in own.encoding.columns])]
            )
            for term, (at, share) in zip(own.smooths, pairs, strict=True):
                found[other] += jnp.sum(vector[starts[term.label] + at] * share, axis=1)
        return found

    formulas = [design.structure.equations[other].parsed for other in needed]
    chance = kind == "probability" or (
        design.equations[name].rule.discrete and kind not in ("latent", "mills")
    )
    return Predictor(
        f"{name} ({kind})",
        tuple(dict.fromkeys(variable for formula in formulas for variable in formula.variables)),
        factor_variables(formulas, design.frame),
        partial(_inputs, design, needed),
        indices,
        lambda vector, at: link(
            _Errors(design, dict(zip(labels, vector[: len(labels)], strict=True))), at
        ),
        (0.0, 1.0) if chance else (-np.inf, np.inf),
    )


def residual_parts(design: Design, equation: str | None) -> tuple[str, pd.Series]:
    """The kind of prediction that a response is compared with, and the response."""
    name = chosen_equation(design, equation)
    own = design.equations[name]
    if isinstance(own.rule, Ordered):
        raise OptionError("An ordered response has no residuals.")
    values = pd.Series(np.where(own.observed, own.values, np.nan), design.frame.index)
    return "conditional" if design.structure.equations[name].gates else "mean", values
