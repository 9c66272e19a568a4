"""The quantities that a system can predict."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.design import Design
from jaxsel.data.smooths import covariate
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.responses import Binary, Censored, Continuous, Ordered
from jaxsel.latent.system import Layout
from jaxsel.models.system import endogenous
from jaxsel.models.system.means import Errors, censored_moments, response_mean
from jaxsel.numerics import bivariate, normal
from jaxsel.results.prediction import Inputs, Predictor, category_number
from jaxsel.results.roles import Roles


def _censored(errors: Errors, name: str, index: Array, kind: str) -> Array:
    rule = errors.design.equations[name].rule
    assert isinstance(rule, Censored)
    return censored_moments(rule, errors.law, index, errors.scale(name))[kind]


def _mean(errors: Errors, name: str, index: Array, category: int | None) -> Array:
    rule = errors.design.equations[name].rule
    if not isinstance(rule, Ordered):
        return response_mean(rule, errors.law, index, errors.scale(name))
    assert category is not None
    edges = jnp.array([0.0, *errors.cutpoints(name)])
    up_to = errors.law.cdf(edges[category] - index) if category < len(edges) else 1.0
    return jnp.asarray(up_to - (errors.law.cdf(edges[category - 1] - index) if category else 0.0))


def _with_selection(
    kind: str, name: str, gate: str, errors: Errors, indices: dict[str, Array]
) -> Array:
    design = errors.design
    threshold = getattr(design.equations[gate].rule, "lower", 0.0)
    sign = -1 if gate in design.structure.equations[name].observed_unless else 1
    sign *= -1 if kind == "unselected" else 1
    chosen = sign * (indices[gate] - threshold) / errors.scale(gate)
    if kind in ("probability", "mills"):
        return errors.law.cdf(chosen) if kind == "probability" else errors.law.mills(chosen)
    rho = sign * errors.rho(name, gate)
    if isinstance(design.equations[name].rule, Binary):
        both = bivariate.log_cdf(indices[name], chosen, jnp.broadcast_to(rho, chosen.shape))
        given = jnp.exp(both - normal.log_cdf(chosen))
    elif design.equations[name].rule.noisy:
        tilt = normal.log_cdf(chosen + rho * errors.scale(name)) - normal.log_cdf(chosen)
        given = _mean(errors, name, indices[name] + tilt, None)
    else:
        given = indices[name] + rho * errors.scale(name) * errors.law.mills(chosen)
    return given * errors.law.cdf(chosen) if kind == "unconditional" else given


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
    design: Design, mixed: bool, name: str, category: int | None
) -> dict[str, tuple[tuple[str, ...], Callable]]:
    """Kind -> the equations it needs, and its function of (errors, indices)."""
    rule, gate = design.equations[name].rule, _gate(design, name)
    links: dict[str, Any] = {"latent": ((name,), lambda _, indices: indices[name])}
    if not mixed or isinstance(rule, Continuous):
        links["mean"] = (
            (name,),
            lambda errors, indices: _mean(errors, name, indices[name], category),
        )
    if mixed:
        return links
    if endogenous.has_mean_given(design, name):
        needed = (name, *endogenous.causes(design.structure, name))
        links["given"] = needed, partial(endogenous.mean_given, name)
    if gate is not None:
        for kind in ("probability", "mills"):
            links[kind] = (gate,), partial(_with_selection, kind, name, gate)
        closed = (
            isinstance(rule, Continuous)
            or rule.noisy
            or (isinstance(rule, Binary) and design.law == Normal())
        )
        if closed and design.structure.equations[name].gates:
            for kind in ("conditional", "unselected", "unconditional"):
                links[kind] = (name, gate), partial(_with_selection, kind, name, gate)
    elif isinstance(rule, Censored):
        for kind in ("probability", "conditional"):
            links[kind] = (
                (name,),
                lambda errors, indices, kind=kind: _censored(errors, name, indices[name], kind),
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


def _inputs(
    design: Design, needed: tuple[str, ...], known: tuple[str, ...], frame: pd.DataFrame
) -> Inputs:
    """The regressors of the equations `needed`, and the responses of those `known`."""
    regressors = {}
    for name in needed:
        equation = design.equations[name]
        pairs = [term.interpolation(covariate(term.term, frame)) for term in equation.smooths]
        regressors[name] = equation.encoding.matrix(frame), [(at.T, share.T) for at, share in pairs]
    responses = {
        endogenous.response_key(name): endogenous.coded_response(design, name, frame)
        for name in known
    }
    return regressors, responses


def predictor(
    design: Design,
    layout: Layout,
    mixed: bool,
    result: Any,
    kind: str,
    equation: str | None,
    category: Any,
) -> Predictor:
    """`layout` is the one that `result` was estimated under; `mixed` errors are a mixture."""
    labels = list(result.kinds)
    name = chosen_equation(design, equation)
    links = _links(design, mixed, name, category_number(categories(design, kind, name), category))
    check_choice("kind", kind, links, " for this equation and error law")
    needed, link = links[kind]
    places = {label: k for k, label in enumerate(labels)}
    if layout.independent:
        # Selection is a probit, and nothing predicted of the independent outcome depends on nu.
        places.pop("nu", None)
    known = endogenous.regressor_equations(design.structure, name) if kind == "given" else ()
    ends = np.cumsum([len(labels), *(len(term.points) for term in design.smooths)])
    starts = {term.label: start for term, start in zip(design.smooths, ends, strict=False)}

    def indices(vector: Array, inputs: tuple[dict, dict]) -> dict[str, Array]:
        regressors, responses = inputs
        found = dict(responses)
        for other, (matrix, pairs) in regressors.items():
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
        Roles(tuple(formulas), design.frame),
        partial(_inputs, design, needed, known),
        indices,
        lambda vector, at: link(
            Errors(design, {label: vector[k] for label, k in places.items()}), at
        ),
        (0.0, 1.0) if chance else (-np.inf, np.inf),
    )


def _residual_kind(design: Design, name: str) -> str:
    structure = design.structure
    plain = "conditional" if structure.equations[name].gates else "mean"
    involved = name, *endogenous.causes(structure, name)
    linear = all(structure.equations[other].kind == "continuous" for other in involved)
    # In a linear system the residual estimates the structural error, as is usual after IV.
    return plain if linear or not endogenous.regressor_equations(structure, name) else "given"


def residual_parts(design: Design, equation: str | None) -> tuple[str, pd.Series]:
    """The kind of prediction that a response is compared with, and the response."""
    name = chosen_equation(design, equation)
    own = design.equations[name]
    if isinstance(own.rule, Ordered):
        raise OptionError("An ordered response has no residuals.")
    values = pd.Series(np.where(own.observed, own.values, np.nan), design.frame.index)
    return _residual_kind(design, name), values


def density_rows(design: Design) -> dict[str, np.ndarray]:
    """By response, the rows where it is seen exactly. Roy's regimes share one."""
    found: dict[str, np.ndarray] = {}
    for name, own in design.equations.items():
        response = design.structure.equations[name].parsed.response
        if response and not (own.rule.discrete or own.rule.noisy):
            exact = own.observed & (own.rule.encode(own.values)[1] == 0)
            found[response.text] = exact | found.get(response.text, False)
    return found
