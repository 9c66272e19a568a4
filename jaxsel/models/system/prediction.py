"""The quantities that a system can predict."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.design import Design
from jaxsel.data.smooths import SmoothDesign, covariate
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.latent.laws.normal import Normal
from jaxsel.latent.responses import Binary, Censored, CensoredByRow, Continuous, Interval, Ordered
from jaxsel.latent.system import JointLaw, Layout, Scalar
from jaxsel.models.system import endogenous
from jaxsel.models.system.bounded import InBand, WithinLimits, limit_parts
from jaxsel.models.system.copula_links import OnSide, Prevalence
from jaxsel.models.system.means import Involved, censored_moments, involved, response_mean
from jaxsel.numerics import bivariate, normal
from jaxsel.results.estimated import Estimated
from jaxsel.results.parts import Matrix, Part, Regressors, lookups
from jaxsel.results.prediction import UNBOUNDED, IndexPrediction, category_number
from jaxsel.results.quantities import Link
from jaxsel.results.roles import Roles

SELECTED_KINDS = ("conditional", "unselected", "unconditional")


@dataclass(frozen=True)
class _Alone:
    """The link of one equation: its mean, a category's chance, or a moment under censoring."""

    involved: Involved
    kind: str
    category: int | None

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors, index = self.involved.errors(scalars), indices[0]
        rule, law = errors.rules[0], errors.law
        if isinstance(rule, Censored):
            return censored_moments(rule, law, index, errors.scales[0])[self.kind]
        if self.category is None:
            return response_mean(rule, law, index, errors.scales[0])
        edges: list[Scalar] = [0.0, *errors.cutpoints[0]]
        up_to = law.cdf(edges[self.category] - index) if self.category < len(edges) else 1.0
        below = law.cdf(edges[self.category - 1] - index) if self.category else 0.0
        return jnp.asarray(up_to - below)


@dataclass(frozen=True)
class _WithSelection:
    """The link of a selecting equation, which comes last, and of any outcome before it.

    Attributes:
        side: 1 for the rows that the equation selects, and -1 for the others.
    """

    involved: Involved
    kind: str
    side: int

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors = self.involved.errors(scalars)
        law, gate = errors.law, errors.rules[-1]
        threshold = gate.lower if isinstance(gate, Censored) else 0.0
        standard = (indices[-1] - threshold) / errors.scales[-1]
        chosen = self.side * standard
        if self.kind == "probability":
            return law.cdf(chosen)
        if self.kind == "mills":
            return law.mills(chosen)
        index, rule, scale = indices[0], errors.rules[0], errors.scales[0]
        rho = self.side * errors.rho(0, 1)
        if isinstance(rule, Binary):
            both = bivariate.log_cdf(index, chosen, jnp.broadcast_to(rho, chosen.shape))
            given = jnp.exp(both - normal.log_cdf(chosen))
        elif rule.noisy:
            tilt = normal.log_cdf(chosen + rho * scale) - normal.log_cdf(chosen)
            given = response_mean(rule, law, index + tilt, scale)
        else:
            given = index + scale * law.mean_on_side(standard, errors.rho(0, 1), self.side)
        return given * law.cdf(chosen) if self.kind == "unconditional" else given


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
        and not isinstance(design.equations[gates[0]].rule, CensoredByRow)
    )
    return gates[0] if simple else None


def selected_side(design: Design, name: str, gate: str, kind: str) -> int:
    """1 if a prediction of equation `name` is for the rows that `gate` selects, and else -1."""
    side = -1 if gate in design.structure.equations[name].observed_unless else 1
    return -side if kind == "unselected" else side


def _kinds(design: Design, law: JointLaw, mixed: bool, name: str) -> list[str]:
    """What can be predicted of an equation."""
    rule = design.equations[name].rule
    if mixed:
        return ["latent", "mean"] if isinstance(rule, Continuous | Interval) else ["latent"]
    kinds = ["latent", "mean"]
    joined = isinstance(law, CopulaLaw)
    treated = joined and design.structure.endogenous(name) == ("selection",)
    if treated or endogenous.has_mean_given(design, law, name):
        kinds.append("given")
    if _gate(design, name) is not None:
        kinds += ["probability", "mills"]
        needs_normal = rule.noisy or isinstance(rule, Binary)
        closed = isinstance(rule, Continuous | Interval) or (needs_normal and law == Normal())
        if (closed or joined) and design.structure.equations[name].gates:
            kinds += SELECTED_KINDS
    elif isinstance(rule, Censored | CensoredByRow):
        kinds += ["probability", "conditional"]
    elif rule.discrete or isinstance(rule, Interval):
        kinds.append("probability")
    return kinds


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
    if isinstance(own.rule, Interval):
        return own.levels if own_law and kind == "probability" else ()
    return own.levels if own_law and isinstance(own.rule, Ordered) else ()


def _smooth_weights(term: SmoothDesign, frame: pd.DataFrame) -> Matrix:
    places, weights = term.interpolation(covariate(term.term, frame))
    return lookups(places.T, weights.T, len(term.points))


def index_parts(
    design: Design, names: Sequence[str], limits: Mapping[str, tuple[int, ...]] | None = None
) -> list[Part]:
    """An index for each of some equations, with any infinite ends at which it may be used."""
    parts: list[Part] = []
    for target, name in enumerate(names):
        equation = design.equations[name]
        parts.append(
            Regressors.named(target, equation.encoding, name, (limits or {}).get(name, ()))
        )
        for term in equation.smooths:
            read = partial(_smooth_weights, term)
            parts.append(Part(target, term.term.covariate.variables, read, [term.label]))
    return parts


class _Recipe(NamedTuple):
    """The equations that a kind of prediction needs, and what it makes of them."""

    needed: tuple[str, ...]
    link: Link | None = None
    scalars: Sequence[str] = ()
    responses: Sequence[Part] = ()


def _given_recipe(design: Design, law: JointLaw, name: str) -> _Recipe:
    structure, joined = design.structure, isinstance(law, CopulaLaw)
    needed = (name, "selection") if joined else (*endogenous.causes(structure, name), name)
    known = endogenous.regressor_equations(structure, name)
    responses = []
    for target, cause in enumerate(known, len(needed)):
        response = structure.equations[cause].parsed.response
        assert response is not None
        read = partial(endogenous.coded_response, design, cause)
        responses.append(Part(target, response.variables, read))
    passed = [j for j, cause in enumerate(needed) if (cause, True) in structure.conditions(name)]
    equations, scalars = involved(design, law, needed)
    if joined:
        return _Recipe(needed, OnSide(equations, 0), scalars, responses)
    link = endogenous.MeanGiven(equations, tuple(map(needed.index, known)), tuple(passed))
    return _Recipe(needed, link, scalars, responses)


def _recipe(design: Design, law: JointLaw, name: str, kind: str, category: int | None) -> _Recipe:
    rule = design.equations[name].rule
    if kind == "latent" or (kind == "mean" and isinstance(rule, Continuous | Interval)):
        return _Recipe((name,))
    if kind == "given":
        return _given_recipe(design, law, name)
    gate = _gate(design, name)
    if gate is None or kind == "mean":
        equations, scalars = involved(design, law, [name])
        if isinstance(law, CopulaLaw) and gate is not None:
            return _Recipe((name,), Prevalence(equations), scalars)
        if isinstance(rule, CensoredByRow):
            limits = limit_parts(design.structure.equations[name])
            return _Recipe((name,), WithinLimits(equations, kind), scalars, limits)
        if isinstance(rule, Interval) and category is not None:
            return _Recipe(
                (name,), InBand(equations, *rule.edges[category : category + 2]), scalars
            )
        return _Recipe((name,), _Alone(equations, kind, category), scalars)
    needed = (name, gate) if kind in SELECTED_KINDS else (gate,)
    side = selected_side(design, name, gate, kind)
    equations, scalars = involved(design, law, needed)
    if isinstance(law, CopulaLaw) and kind in SELECTED_KINDS:
        return _Recipe(needed, OnSide(equations, side, kind == "unconditional"), scalars)
    return _Recipe(needed, _WithSelection(equations, kind, side), scalars)


def _finite_limits(
    design: Design, name: str, kind: str, link: Link | None
) -> dict[str, tuple[int, ...]]:
    """By equation, the signs of an infinite index at which a prediction is still defined."""
    rule, gate = design.equations[name].rule, _gate(design, name)
    bounded = rule.discrete or rule.noisy or isinstance(rule.kind, Censored)
    own: dict[str, tuple[int, ...]] = {name: (-1, 1)} if bounded else {}
    if isinstance(link, _Alone | Prevalence):
        return own if kind in ("mean", "probability") else {}
    if gate is None or kind == "given" or not isinstance(link, _WithSelection | OnSide):
        return {}
    # What is conditional on selection has no meaning for a row that is never selected.
    either = kind == "probability" or (kind == "unconditional" and isinstance(rule, Continuous))
    return own | {gate: (-1, 1) if either else (link.side,)}


def _quantities(design: Design) -> set[str]:
    """The variables of limits and of continuous responses, which a link may read as numbers."""
    found: set[str] = set()
    for own in design.structure.equations.values():
        found.update(own.limit_variables)
        if own.kind == "continuous" and own.parsed.response:
            found.update(own.parsed.response.variables)
    return found


def _chance_words(design: Design, name: str) -> str:
    """What kind="probability" is, where it belongs to another equation than `name`."""
    if _gate(design, name) is None:
        return ""
    selected = design.structure.equations[name].gates
    return (
        f"the probability that {name!r} is observed" if selected else "the probability of treatment"
    )


def predictor(
    design: Design,
    layout: Layout,
    mixed: bool,
    result: Estimated,
    kind: str,
    equation: str | None,
    category: Hashable,
) -> IndexPrediction:
    """`layout` is the one that `result` was estimated under; `mixed` errors are a mixture."""
    name = chosen_equation(design, equation)
    number = category_number(categories(design, kind, name), category)
    # With independent parts, selection is a probit and the outcome's mean does not need its law.
    law = Normal() if layout.independent else layout.law
    check_choice(
        "kind", kind, _kinds(design, law, mixed, name), " for this equation and error distribution"
    )
    needed, link, scalars, responses = _recipe(design, law, name, kind, number)
    shown = sorted(needed, key=lambda other: other != name)
    formulas = tuple(design.structure.equations[other].parsed for other in shown)
    chance = kind == "probability" or (
        design.equations[name].rule.discrete and kind not in ("latent", "mills")
    )
    variables = tuple(dict.fromkeys(x for formula in formulas for x in formula.variables))
    read = dict.fromkeys(x for part in responses for x in part.variables)
    return IndexPrediction(
        f"{name} ({kind})",
        variables,
        Roles(formulas, design.frame, tuple(x for x in read if x in _quantities(design))),
        [*index_parts(design, needed, _finite_limits(design, name, kind, link)), *responses],
        link,
        scalars,
        (0.0, 1.0) if chance else UNBOUNDED,
        given=tuple(x for x in read if x not in variables),
        meaning=_chance_words(design, name) if kind == "probability" else "",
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
    if isinstance(own.rule, Ordered | Interval):
        raise OptionError("An ordered or interval response has no residuals.")
    values = pd.Series(np.where(own.observed, own.values, np.nan), design.frame.index)
    return _residual_kind(design, name), values


def density_rows(design: Design) -> dict[str, np.ndarray]:
    """By response, the rows where it is seen exactly. Roy's regimes share one."""
    found: dict[str, np.ndarray] = {}
    for name, own in design.equations.items():
        response = design.structure.equations[name].parsed.response
        if response and not (own.rule.discrete or own.rule.noisy):
            exact = own.observed & (own.encoded()[1] == 0)
            found[response.text] = exact | found.get(response.text, False)
    return found
