"""A system as the user states it: named equations, before any data are seen."""

import inspect
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from jaxsel.data.formulas import Formula, SmoothTerm, parse_formula
from jaxsel.data.limits import Edges, Limit, checked_edges, checked_limit, limit_expression
from jaxsel.data.panel import Panel
from jaxsel.exceptions import FormulaError, OptionError, suggestion
from jaxsel.latent.counts import Count
from jaxsel.latent.links import LINKS
from jaxsel.latent.responses import Censored, CensoredByRow, Continuous, Interval, Ordered, Rule
from jaxsel.latent.system import VARYING, Equation, JointLaw, Layout

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Response:
    """One equation. Made by `continuous`, `binary` and the other functions of `RESPONSES`."""

    kind: str
    formula: str
    observed_if: tuple[str, ...] = ()
    observed_unless: tuple[str, ...] = ()
    lower: Limit = None
    upper: Limit = None
    positive: Hashable = None
    levels: tuple | None = None
    link: str | None = None
    edges: tuple[float, ...] | None = None

    @property
    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def gates(self) -> tuple[str, ...]:
        return self.observed_if + self.observed_unless

    @property
    def limit_variables(self) -> tuple[str, ...]:
        """The columns that its censoring limits are read from."""
        texts = [limit for limit in (self.lower, self.upper) if isinstance(limit, str)]
        return tuple(dict.fromkeys(x for text in texts for x in limit_expression(text).variables))

    def to_dict(self) -> dict[str, Any]:
        """The table that `as_response` reads."""
        return {key: value for key, value in vars(self).items() if value is not None}

    def rule(self, level_count: int = 0) -> Rule:
        if self.edges is not None:
            return Interval(self.edges)
        if self.limit_variables:
            return CensoredByRow(self.lower is not None, self.upper is not None)
        if self.kind == "censored":
            lower = -math.inf if self.lower is None else float(self.lower)
            return Censored(lower, math.inf if self.upper is None else float(self.upper))
        if self.kind == "ordered":
            return Ordered(level_count)
        if self.kind == "count":
            return Count()
        return LINKS[self.link or "probit"] if self.kind == "binary" else Continuous()


def _response(kind: str, formula: str, gate: Names, unless: Names, **options: Any) -> Response:
    parse_formula(formula)
    gates = [(names,) if isinstance(names, str) else tuple(names or ()) for names in (gate, unless)]
    return Response(kind, formula, gates[0], gates[1], **options)


def continuous(
    formula: str, *, observed_if: Names = None, observed_unless: Names = None
) -> Response:
    """An equation with a continuous response.

    Args:
        formula: `response ~ regressors`.
        observed_if: the equation, or several, that must select a row for this one to be observed. A
            binary equation selects where it is one; a censored one, above its lower limit.
        observed_unless: equations that must not select the row.

    Returns:
        An equation for `System`.
    """
    return _response("continuous", formula, observed_if, observed_unless)


def binary(
    formula: str,
    *,
    positive: Hashable = None,
    observed_if: Names = None,
    observed_unless: Names = None,
) -> Response:
    """A probit equation.

    Args:
        positive: the value that is coded as 1. It is not needed for 0/1, boolean or yes/no.
        formula, observed_if, observed_unless: as for `continuous`.

    Returns:
        An equation for `System`.
    """
    return _response("binary", formula, observed_if, observed_unless, positive=positive)


def censored(
    formula: str,
    *,
    lower: Limit = None,
    upper: Limit = None,
    observed_if: Names = None,
    observed_unless: Names = None,
) -> Response:
    """A tobit equation: values at or beyond a limit are censored there.

    Args:
        lower, upper: each is a number, or a column that is infinite where a row has no limit.
        formula, observed_if, observed_unless: as for `continuous`.

    Returns:
        An equation for `System`.
    """
    lower, upper = checked_limit(lower), checked_limit(upper)
    if lower is None and upper is None:
        raise OptionError(f"{formula!r} has no censoring limit. Give lower=, upper= or both.")
    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise OptionError(f"lower={lower} must be less than upper={upper}.")
    return _response("censored", formula, observed_if, observed_unless, lower=lower, upper=upper)


def interval(
    formula: str,
    *,
    edges: Edges | None = None,
    levels: Sequence[Hashable] | None = None,
    observed_if: Names = None,
    observed_unless: Names = None,
) -> Response:
    """Interval regression: the response says in which band a continuous variable lies.

    Args:
        edges: the edges of the bands in increasing order, the outer ones included.
        levels: the response's value for each band, lowest first. It is not needed if the bands are
            numbered from 0, or are an ordered categorical.
        formula, observed_if, observed_unless: as for `continuous`.

    Returns:
        An equation for `System`.
    """
    ends, listed = checked_edges(edges), None if levels is None else tuple(levels)
    if listed is not None and not len(listed) == len(set(listed)) == len(ends) - 1:
        raise OptionError(
            f"levels= must list a different value for each of the {len(ends) - 1} bands."
        )
    return _response("interval", formula, observed_if, observed_unless, edges=ends, levels=listed)


def ordered(
    formula: str,
    *,
    levels: Sequence[Hashable] | None = None,
    observed_if: Names = None,
    observed_unless: Names = None,
) -> Response:
    """An ordered probit equation. `levels` lists categories that are words, lowest first.

    Returns:
        An equation for `System`.
    """
    listed = None if levels is None else tuple(levels)
    return _response("ordered", formula, observed_if, observed_unless, levels=listed)


def count(formula: str, *, observed_if: Names = None, observed_unless: Names = None) -> Response:
    """A Poisson count whose log rate is linear in the regressors, plus a normal error.

    Returns:
        An equation for `System`.
    """
    return _response("count", formula, observed_if, observed_unless)


RESPONSES = {
    make.__name__: make for make in (continuous, binary, censored, interval, ordered, count)
}


def as_response(name: str, item: Response | Mapping[str, object]) -> Response:
    """A response from the table that a config holds: its `kind`, and that function's arguments."""
    if not isinstance(item, Mapping):
        return item
    options = {key: value for key, value in item.items() if value is not None}
    kind = options.pop("kind", "continuous")
    if kind not in RESPONSES:
        raise OptionError(f"Equation {name!r} has kind {kind!r}. {suggestion(kind, RESPONSES)}")
    make: Any = RESPONSES[kind]
    unknown = sorted(options.keys() - inspect.signature(make).parameters.keys())
    if unknown:
        hint = suggestion(unknown[0], inspect.signature(make).parameters)
        raise OptionError(f"Equation {name!r} has no option {unknown[0]!r}. {hint}")
    return make(options.pop("formula", None), **options)


class Label(NamedTuple):
    """A parameter's name and its kind: coefficient, sigma, rho, cutpoint, nu or derived."""

    name: str
    kind: str


@dataclass(frozen=True, eq=False)
class Structure:
    """Named equations, in the order they are reported.

    Attributes:
        equations: name -> response.
        independent: whether the errors are independent.
        short_labels: whether the main equation's parameters are plain `sigma` and `rho`.
        reverse_links: regress each error on those of later equations, as Obrizan does.
        varying: the formulas of the outcome's log_sigma and atanh_rho, if they have any.
        panel: how rows are grouped, if they are. The formulas hold its means as columns.
    """

    equations: Mapping[str, Response]
    independent: bool = False
    short_labels: bool = False
    reverse_links: bool = False
    varying: Mapping[str, Formula] = field(default_factory=dict)
    panel: Panel | None = None

    def __post_init__(self) -> None:
        if not self.equations:
            raise OptionError("A system needs at least one equation.")
        for name, response in self.equations.items():
            if not isinstance(name, str) or not isinstance(response, Response):
                raise OptionError(
                    f"Equation {name!r} must have a text name, and be made by "
                    "js.continuous, js.binary, js.censored, js.interval, js.ordered or js.count."
                )
            self._check_gates(name, response)
        for name in self.causal_order:
            self._check_response(name)

    def _check_gates(self, name: str, response: Response) -> None:
        for gate in response.gates:
            if gate not in self.equations:
                raise OptionError(
                    f"Equation {name!r} depends on {gate!r}, which is not an equation. "
                    + suggestion(gate, self.equations)
                )
            if getattr(self.equations[gate], "kind", "") not in ("binary", "censored"):
                raise OptionError(
                    f"Equation {gate!r} selects for {name!r}, so it must be binary or censored."
                )

    def _check_response(self, name: str) -> None:
        response = self.equations[name]
        if response.parsed.response is None and self.inferred_from(name) is None:
            raise FormulaError(f"{response.formula!r} needs a response to the left of the '~'.")
        for source in self.endogenous(name):
            if not self.conditions(source) <= self.conditions(name):
                raise FormulaError(
                    f"Equation {name!r} uses the response of {source!r}, "
                    "which is not observed on all of its rows."
                )

    def covariates(self, name: str) -> list[str]:
        """The columns that an equation needs where it is observed, besides its response."""
        formulas = [
            self.equations[name].parsed,
            *(self.varying.values() if name == "outcome" else ()),
        ]
        names = [variable for formula in formulas for variable in formula.variables]
        return names if self.panel is None else self.panel.columns_behind(names)

    def inferred_from(self, name: str) -> str | None:
        """The equation whose missing values stand in for a binary response that is left out."""
        gated = [other for other, e in self.equations.items() if name in e.gates]
        response = self.equations[name]
        fits = response.kind == "binary" and response.parsed.response is None and len(gated) == 1
        return gated[0] if fits and self.equations[gated[0]].gates == (name,) else None

    def endogenous(self, name: str) -> tuple[str, ...]:
        """The equations whose responses are regressors of this one."""
        used = set(self.equations[name].parsed.variables)
        responses = {other: e.parsed.response for other, e in self.equations.items()}
        return tuple(other for other, r in responses.items() if r and set(r.variables) <= used)

    @cached_property
    def causal_order(self) -> tuple[str, ...]:
        """The equations, each after those that select it or enter it as regressors."""
        graph = {name: e.gates + self.endogenous(name) for name, e in self.equations.items()}
        try:
            return tuple(TopologicalSorter(graph).static_order())
        except CycleError as error:
            raise FormulaError(
                f"The equations form a cycle: {' -> '.join(error.args[1])}. A response cannot "
                "explain or select itself, directly or through other equations."
            ) from None

    def conditions(self, name: str) -> frozenset[tuple[str, bool]]:
        """Every (equation, whether it selects) that must hold for this one to be observed."""
        response = self.equations[name]
        own = {(gate, gate in response.observed_if) for gate in response.gates}
        return frozenset(own).union(*(self.conditions(gate) for gate in response.gates))

    @cached_property
    def order(self) -> tuple[str, ...]:
        """The engine's order: the more often observed first, and discrete before continuous."""

        def rank(name: str) -> tuple[int, bool]:
            return len(self.conditions(name)), self.equations[name].kind not in (
                "binary",
                "ordered",
            )

        return tuple(sorted(self.equations, key=rank)[:: -1 if self.reverse_links else 1])

    @property
    def smooths(self) -> list[tuple[str, SmoothTerm]]:
        """Each smooth term with its equation, in the engine's order."""
        return [(name, term) for name in self.order for term in self.equations[name].parsed.smooths]

    def _linked(self, name: str, other: str) -> bool:
        # Equations never seen together have no identified correlation.
        opposite = {(gate, not passed) for gate, passed in self.conditions(other)}
        return not (self.independent or opposite & self.conditions(name))

    def layout(self, sizes: Mapping[str, int], levels: Mapping[str, int], law: JointLaw) -> Layout:
        """The engine's layout, given each equation's count of regressors and of categories."""
        equations = []
        for j, name in enumerate(self.order):
            response = self.equations[name]
            equations.append(
                Equation(
                    response.rule(levels.get(name, 0)),
                    sizes[name],
                    tuple(map(self.order.index, response.observed_if)),
                    tuple(map(self.order.index, response.observed_unless)),
                    tuple(k for k in range(j) if self._linked(name, self.order[k])),
                )
            )
        return Layout(tuple(equations), law, independent=self.independent)

    def _qualified(self, stem: str, *parts: str) -> str:
        kept = [part for part in parts if not (self.short_labels and part == "outcome")]
        return f"{stem}[{','.join(kept)}]" if kept else stem

    def sigma_label(self, name: str) -> str:
        return self._qualified("sigma", name)

    def cutpoint_label(self, name: str, number: int) -> str:
        return self._qualified("cutpoint", name, str(number))

    def rho_label(self, name: str, other: str, stem: str = "rho") -> str:
        pair = [n for n in self.equations if n in (name, other)]
        return self._qualified(
            stem, *(n for n in pair if not self.short_labels or n != "selection")
        )

    def labels(self, layout: Layout, columns: Mapping[str, Sequence[str]]) -> list[Label]:
        """The label of each entry of the engine's parameter vector."""
        names = self.order
        labels = [Label(f"{name}[{c}]", "coefficient") for name in names for c in columns[name]]
        labels += [Label(self.sigma_label(names[j]), "sigma") for j in layout.scale_slots]
        stem, kind = layout.law.dependence_name, layout.law.dependence_kind
        for j, k in layout.correlation_slots:
            labels.append(Label(self.rho_label(names[j], names[k], stem), kind))
        for name, equation in zip(names, layout.equations, strict=True):
            numbers = range(2, 2 + equation.rule.free_cutpoints)
            labels += [Label(self.cutpoint_label(name, n), "cutpoint") for n in numbers]
        for stem in self.varying:
            place = [VARYING.get(label.name) for label in labels].index(stem)
            labels[place : place + 1] = [
                Label(f"{stem}[{c}]", "coefficient") for c in columns[stem]
            ]
        return labels + [Label(block.name, block.kind) for block in layout.law.blocks]

    def report_order(self, layout: Layout, size: int) -> list[int]:
        """The engine's `size` entries as reported: coefficients in the order of `equations`."""
        parts = [layout.coefficient_slices[self.order.index(name)] for name in self.equations]
        first = [place for part in parts for place in range(part.start, part.stop)]
        return first + list(range(layout.coefficient_count, size))
