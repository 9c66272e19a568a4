"""A system in the limit where levels or dummies predict some rows of its equations perfectly."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from jaxsel.data.design import Design, EquationDesign, padded, padded_length
from jaxsel.data.identification import no_estimate, separation_cause
from jaxsel.data.perfect import Limit, find_limit
from jaxsel.latent.laws.copula import CopulaLaw
from jaxsel.latent.laws.elliptical import Elliptical
from jaxsel.latent.responses import Interval
from jaxsel.latent.system import Layout, SystemData


@dataclass(frozen=True, eq=False)
class LimitDesign(Design):
    """The engine sees no response on a row that is `settled`, so its error is integrated out.

    That is the exact limit under any law. The row keeps its part in the other equations, even in
    those that the settled response selects.
    """

    settled: Mapping[str, np.ndarray]

    @cached_property
    def _fitted(self) -> list[np.ndarray]:
        """The rows that each equation keeps."""
        nowhere = np.zeros(len(self.frame), bool)
        return [e.observed & ~self.settled.get(name, nowhere) for name, e in self.equations.items()]

    @cached_property
    def layout(self) -> Layout:
        layout, used = super().layout, np.any(self._fitted, axis=0)
        equations = tuple(
            replace(own, optional=name in self.settled and bool(used[self.settled[name]].any()))
            for name, own in zip(self.equations, layout.equations, strict=True)
        )
        return replace(layout, equations=equations)

    @cached_property
    def arrays(self) -> SystemData:
        data, fitted = super().arrays, tuple(map(padded, self._fitted))
        return data._replace(
            responses=tuple(x * rows for x, rows in zip(data.responses, fitted, strict=True)),
            sides=tuple(x * rows for x, rows in zip(data.sides, fitted, strict=True)),
            observed=fitted,
            weight=data.weight * np.any(fitted, axis=0),
        )


def limit_design(design: Design, limits: Mapping[str, Limit]) -> LimitDesign:
    equations = dict(design.equations)
    for name, limit in limits.items():
        equations[name] = replace(
            equations[name],
            encoding=limit.fitted.encoding,
            regressors=limit.regressors(padded_length(len(design.frame))),
            whitening=limit.fitted.whitening,
        )
    parts = {item.name: getattr(design, item.name) for item in fields(Design)}
    settled = {name: limit.settled for name, limit in limits.items()}
    parts.update(equations=equations, settled=settled)
    return LimitDesign(**parts)


def _ends(equation: EquationDesign) -> tuple[str, str]:
    if isinstance(equation.rule, Interval):
        return "always in the lowest band", "always in the highest band"
    if equation.levels:
        return f"always {equation.levels[0]}", f"always {equation.levels[-1]}"
    if equation.rule.noisy:
        return "always 0", ""
    return "always censored from below", "always censored from above"


def _keeps_categories(equation: EquationDesign, limit: Limit) -> bool:
    """Without its first or last category, an ordered response has an infinite cutpoint."""
    if not equation.rule.free_cutpoints:
        return True
    left = equation.values[limit.rows]
    return len(np.unique(left)) == len(equation.levels)


def find_limits(design: Design, held: Collection[str]) -> dict[str, Limit]:
    """By name, the limit of each equation in which some estimate is infinite."""
    limits = {}
    for name, own in design.equations.items():
        columns = own.separating_columns()
        if not columns:
            continue
        pulls = np.zeros(len(design.frame))
        pulls[own.observed] = own.pulls()
        limit = find_limit(
            name, own.encoding, design.frame, design.source, own.observed, pulls, _ends(own), held
        )
        if limit is None:
            continue
        limits[name] = limit
        # Other laws are not written for a row that lacks just any of its responses.
        optional = any(e.optional for e in limit_design(design, limits).layout.equations)
        if not _keeps_categories(own, limit) or (
            optional and not isinstance(design.law, Elliptical | CopulaLaw)
        ):
            raise no_estimate(separation_cause(name, columns))
    return limits
