"""Cautions about identification that the design alone raises."""

import numpy as np

from jaxsel.data.design import Design
from jaxsel.data.exclusions import excluded_from
from jaxsel.data.identification import added_f_statistic, separation_cause
from jaxsel.exceptions import IdentificationWarning, OptionError, listing
from jaxsel.latent.responses import EXACT
from jaxsel.latent.system import SystemData
from jaxsel.mcmc.laws.base import ErrorLaw
from jaxsel.mcmc.parameters import rescales_an_offset
from jaxsel.results.cautions import Caution

#: The rule of thumb of Staiger and Stock (1997).
WEAK_F = 10.0


def _has_exact_values(design: Design, name: str) -> bool:
    return any(kind == EXACT for kind, _ in design.equations[name].rule.states)


def _exclusion_caution(design: Design, name: str, source: str, endogenous: bool) -> Caution | None:
    """Whether `source` has a variable of its own, which equation `name` leaves out."""
    if endogenous and _has_exact_values(design, source):
        return _instrument_caution(design, name, source)
    own, first = (design.structure.equations[x].parsed for x in (name, source))
    unshared = set(first.variables) - set(own.variables)
    without_columns = *first.offsets, *(term.covariate for term in first.smooths)
    if any(unshared.intersection(x.variables) for x in without_columns):
        return None
    if unshared and any(excluded_from(design, name, source)):
        return None
    restated = f", or follows from its regressors ({listing(sorted(unshared))})" if unshared else ""
    return Caution(
        "no_exclusion_restriction",
        IdentificationWarning,
        f"Every variable of equation {source!r} is also in {name!r}{restated}. With no exclusion "
        "restriction, identification rests on the assumed distribution of the errors alone. If "
        f"you can, add a variable that affects {source!r} but not {name!r}.",
    )


def _exogenous_columns(design: Design, name: str) -> list[int]:
    """The places of an equation's regressors that hold no response of another."""
    own, structure = design.equations[name], design.structure
    responses = [structure.equations[other].parsed.response for other in structure.endogenous(name)]
    inside = {variable for response in responses if response for variable in response.variables}
    terms = zip(own.encoding.formula.terms, own.encoding.term_places, strict=True)
    return [
        place
        for term, places in terms
        if not any(inside & set(factor.variables) for factor in term)
        for place in places
    ]


def _incomplete_stage_caution(design: Design, name: str, source: str) -> Caution | None:
    """Whether the first stage `source` lacks an exogenous regressor of equation `name`."""
    own, first = design.equations[name], design.equations[source]
    rows, places = np.flatnonzero(own.observed), _exogenous_columns(design, name)
    columns = own.regressors[:, rows].T @ np.linalg.inv(own.whitening)[:, places]
    stage = first.regressors[:, rows].T
    left = columns - stage @ np.linalg.lstsq(stage, columns)[0]
    outside = np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(columns, axis=0)
    smooth = {term.term.covariate.text for term in first.smooths}
    names = [own.encoding.columns[place] for place in np.array(places, int)[outside]]
    lacking = [column for column in names if column not in smooth]
    if not lacking:
        return None
    message = (
        f"The first stage {source!r} lacks {listing(lacking)} of equation {name!r}. The estimates "
        f"assume that this does not affect {source!r}, and are biased if it does. Add it to the "
        "first stage, as two-stage least squares does."
    )
    return Caution("incomplete_first_stage", IdentificationWarning, message)


def _instrument_caution(design: Design, name: str, source: str) -> Caution | None:
    own, first = design.equations[name], design.equations[source]
    rows, exogenous = np.flatnonzero(own.observed), _exogenous_columns(design, name)
    kept = own.regressors[:, rows].T @ np.linalg.inv(own.whitening)[:, exogenous]
    kept = np.linalg.qr(kept)[0] * np.sqrt(len(rows))
    explained = first.values if first.offset is None else first.values - first.offset
    statistic = added_f_statistic(explained[rows], kept, first.regressors[:, rows].T)
    if statistic >= WEAK_F:
        return None
    if np.isnan(statistic):
        message = f"Equation {source!r} has no instrument that {name!r} leaves out, so its effect "
        message += "is identified at most by functional form. Add an instrument."
    else:
        message = f"The instruments for {source!r} are weak (first-stage F = {statistic:.2f}, "
        message += f"below {WEAK_F:g}). A fit's estimate of its effect may be biased, and the "
        message += "standard error too small. A posterior depends on the prior, and mixes slowly."
    return Caution("weak_instruments", IdentificationWarning, message)


def exclusion_cautions(design: Design) -> list[Caution]:
    """A caution for each selection equation or endogenous regressor without a good instrument."""
    structure, cautions = design.structure, []
    if structure.independent:
        return []
    for name, response in structure.equations.items():
        endogenous = structure.endogenous(name)
        for source in dict.fromkeys(response.gates + endogenous):
            cautions.append(_exclusion_caution(design, name, source, source in endogenous))
            if source in endogenous and _has_exact_values(design, source):
                cautions.append(_incomplete_stage_caution(design, name, source))
    return [caution for caution in cautions if caution]


def separation(design: Design) -> list[str]:
    """Each reason why some estimate is infinite."""
    found = {name: e.separating_columns() for name, e in design.equations.items()}
    return [separation_cause(name, columns) for name, columns in found.items() if columns]


def check_sweep(law: ErrorLaw, data: SystemData) -> None:
    """Refuse what the Gibbs sampler cannot do, before it is compiled."""
    if rescales_an_offset(law, data):
        raise OptionError(
            "This needs a Gibbs sampler, which cannot use an offset in a binary or ordered "
            "equation that comes after a correlated equation, or that it rescales, as with "
            "mixture errors. Use fit() or sample(method='nuts') if the model supports them, or "
            "enter the offset as a regressor."
        )
