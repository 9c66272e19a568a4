"""One equation as the user states it: a formula, and the kind of its response."""

import inspect
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxsel.data.formulas import Formula, parse_formula
from jaxsel.data.limits import Edges, Limit, checked_edges, checked_limit, limit_expression
from jaxsel.exceptions import OptionError, suggestion
from jaxsel.latent.counts import Count
from jaxsel.latent.links import LINKS
from jaxsel.latent.responses import Censored, CensoredByRow, Continuous, Interval, Ordered, Rule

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
