"""A system as the user states it: named equations, before any data are seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from jaxsel.data.formulas import Formula, SmoothTerm
from jaxsel.data.panel import Panel
from jaxsel.data.response_kinds import (
    RESPONSES,
    Names,
    Response,
    as_response,
    binary,
    censored,
    continuous,
    count,
    ordered,
)
from jaxsel.exceptions import FormulaError, OptionError, suggestion
from jaxsel.latent.system import VARYING, Equation, JointLaw, Layout

# Programs may import the kinds of response from here too.
__all__ = [
    "RESPONSES",
    "Label",
    "Names",
    "Response",
    "Structure",
    "as_response",
    "binary",
    "censored",
    "continuous",
    "count",
    "ordered",
]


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
            discrete = self.equations[name].kind in ("binary", "ordered")
            return len(self.conditions(name)), not discrete

        names = sorted(self.equations, key=rank)
        return tuple(reversed(names) if self.reverse_links else names)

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
