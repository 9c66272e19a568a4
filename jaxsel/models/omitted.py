"""What a model says of the columns, levels and cells that it has no coefficient for."""

import re
from collections.abc import Iterable, Mapping, Sequence

from jaxsel.data.identification import separation_cause
from jaxsel.data.omissions import EMPTY, PERFECT, REDUNDANT, UNOBSERVED, Omission
from jaxsel.exceptions import DataError, EstimationError, IdentificationWarning
from jaxsel.results.cautions import Caution

#: The status of a fit that is the limit of its model.
LIMIT_FLAG = "perfect_prediction"
_MOST_NAMED = 8

#: For each reason, the flag and the message.
_CAUTIONS = {
    PERFECT: (
        LIMIT_FLAG,
        "In equation {equation!r}, the response is predicted perfectly by {names}. No finite "
        "coefficient fits such rows, so they are dropped from this equation, and kept in any "
        "other.",
    ),
    UNOBSERVED: (
        "omitted",
        "Equation {equation!r} has no coefficient for {names}, found only on rows where it is not "
        "observed.",
    ),
    EMPTY: ("omitted", "Equation {equation!r} has no rows, and so no coefficient, for {names}."),
    REDUNDANT: ("omitted", "Omitted from equation {equation!r}: {names}."),
}


def _named(omission: Omission) -> str:
    rows = f"{omission.rows:,} row{'' if omission.rows == 1 else 's'}"
    words = {PERFECT: f"{rows}, {omission.detail}", UNOBSERVED: rows, REDUNDANT: omission.detail}
    return repr(omission.name) + (
        f" ({words[omission.reason]})" if omission.reason in words else ""
    )


def _names(omissions: Sequence[Omission]) -> str:
    shown, more = "; ".join(map(_named, omissions[:_MOST_NAMED])), len(omissions) - _MOST_NAMED
    return f"{shown}; and {more:,} more that the result's `omitted` lists" if more > 0 else shown


def omission_cautions(omissions: Mapping[str, Sequence[Omission]]) -> list[Caution]:
    """One for each equation and reason."""
    cautions = []
    for equation, found in omissions.items():
        for reason, (flag, template) in _CAUTIONS.items():
            own = [omission for omission in found if omission.reason == reason]
            if own:
                message = template.format(equation=equation, names=_names(own))
                cautions.append(Caution(flag, IdentificationWarning, message))
    return cautions


def perfect_cause(equation: str, omissions: Sequence[Omission]) -> str:
    return separation_cause(equation, [own.name for own in omissions if own.reason == PERFECT])


def refuse_omissions(omissions: Mapping[str, Sequence[Omission]]) -> None:
    for equation, found in omissions.items():
        if found:
            name, reason, _, detail = found[0]
            if reason == PERFECT:
                raise EstimationError(
                    f"{perfect_cause(equation, found)}, so the maximum-likelihood estimate does "
                    "not exist. Merge levels, or leave out strict=True to drop those rows from "
                    "the equation."
                )
            verb = "has" if reason == EMPTY else "is"
            raise DataError(
                f"In equation {equation!r}, {name!r} {verb} {detail}, so its effect cannot be "
                "estimated. Change the formula or merge levels, or leave out strict=True to have "
                "it omitted."
            )


def held_labels(labels: Iterable[str], fixed: object, constraints: object) -> set[str]:
    """The parameters that `fixed=` or `constraints=` name. Such a one does not grow freely."""
    named = set(fixed.keys()) if hasattr(fixed, "keys") else set()
    equations = constraints if isinstance(constraints, list | tuple) else [constraints]
    text = " ".join(equation for equation in equations if isinstance(equation, str))
    # "work[x]" is not named by "homework[x]".
    return {x for x in labels if x in named or re.search(rf"(?<!\w){re.escape(x)}", text)}
