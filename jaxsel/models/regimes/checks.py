"""What the design of a model with regimes cannot estimate, or estimates badly."""

from collections.abc import Iterator

import numpy as np

from jaxsel.data.exclusions import excluded_columns
from jaxsel.data.identification import separating_columns, separation_cause
from jaxsel.data.omissions import REDUNDANT, Omission
from jaxsel.data.perfect import Limit, find_limit
from jaxsel.data.table import TableSource
from jaxsel.exceptions import EstimationError, IdentificationWarning
from jaxsel.mle.regimes import Outcome, RegimeData
from jaxsel.models.regimes.posing import (
    Statement,
    coefficient_labels,
    counted_rows,
    effect_label,
    utility_encoding,
)
from jaxsel.problem import Problem
from jaxsel.results.cautions import Caution

#: With fewer rows than this for each coefficient, sandwich errors are a tenth too small or worse.
_ROWS_A_COEFFICIENT = 5


def shunned(problem: Problem[RegimeData], rows: TableSource) -> dict[int, str]:
    """By alternative, why its utility goes to minus infinity on some rows, if it does."""
    choices, columns = problem.data.choices, rows.encodings["selection"].columns
    white = np.asarray(choices.utilities[0].regressors)
    to_user = np.asarray(problem.report.to_user)[: len(white), : len(white)]
    causes = {}
    for place, chosen in enumerate(np.asarray(choices.chosen)):
        # Such a direction leaves the rows that chose it alone, so their regressors lack rank.
        own = white[:, chosen]
        if np.linalg.eigvalsh(own @ own.T)[0] > 1e-9 * len(chosen):
            continue
        if found := separating_columns(white, chosen - 1.0, to_user, columns):
            causes[place] = separation_cause(f"selection[{problem.levels[place]}]", found)
    return causes


def utility_limits(problem: Problem[RegimeData], rows: TableSource) -> dict[str, Limit]:
    """Each alternative's utility, without the levels in which nobody chooses it."""
    limits, everywhere = {}, np.ones(len(rows), bool)
    table = rows.encodings["selection"], rows.frame, rows.source, everywhere
    for place, cause in shunned(problem, rows).items():
        equation = f"selection[{problem.levels[place]}]"
        pulls = np.asarray(problem.data.choices.chosen[place]) - 1.0
        try:
            limit = find_limit(equation, *table, pulls, ("never chosen", ""), ())
        except EstimationError:
            raise EstimationError(
                f"{cause}, so the multinomial logit has no maximum. Leave that out of the "
                "selection formula, or merge alternatives."
            ) from None
        if limit is not None:
            limits[equation] = limit
    return limits


def held_columns(problem: Problem[RegimeData], rows: TableSource) -> dict[str, list[Omission]]:
    """By utility, the columns that are left out because some rows never choose the base."""
    detail = "fixed at zero, because some level of the regressors never chooses the base"
    found = {}
    for name in problem.levels[1:]:
        columns = utility_encoding(rows, name).columns
        labelled = zip(columns, coefficient_labels("selection", name, columns), strict=True)
        if held := [column for column, label in labelled if label not in problem.report.kinds]:
            found[f"selection[{name}]"] = [Omission(x, REDUNDANT, 0, detail) for x in held]
    return found


def _exclusion_cautions(
    stated: Statement, problem: Problem[RegimeData], rows: TableSource
) -> Iterator[Caution]:
    selection = rows.encodings["selection"]
    matrix = selection.matrix(rows.frame)

    def excludes(outcome: Outcome) -> bool:
        place = outcome.regime.place
        own = np.asarray(problem.data.choices.chosen[place])
        formula, white = stated.outcomes[place], np.asarray(outcome.regressors)[:, own]
        return any(excluded_columns(selection, lambda k: matrix[own, k], formula, white))

    lacking = [problem.levels[x.regime.place] for x in problem.data.outcomes if not excludes(x)]
    if lacking and stated.correction.alternatives(0):
        message = (
            "Every variable of the selection formula is also in the outcome of regime "
            f"{', '.join(lacking)}, or follows from its regressors. With no exclusion restriction, "
            "identification rests on the functional form of the correction alone."
        )
        yield Caution("no_exclusion_restriction", IdentificationWarning, message)


def _size_cautions(problem: Problem[RegimeData]) -> Iterator[Caution]:
    data = problem.data
    for regime, regressors, _ in data.outcomes:
        rows = counted_rows(data.choices.chosen[regime.place], data.weight, problem.weight_type)
        count = len(regressors) + len(regime.correction.alternatives(regime.place))
        if rows < _ROWS_A_COEFFICIENT * count:
            message = (
                f"Regime {problem.levels[regime.place]} has {int(rows):,} rows for {count} "
                "coefficients, so its standard errors tend to be too small. Merge it with another "
                "alternative, or use fewer regressors."
            )
            yield Caution("small_regime", IdentificationWarning, message)


def _effect_cautions(stated: Statement, problem: Problem[RegimeData]) -> Iterator[Caution]:
    """An effect is a mean over the rows whose outcome in the other regime can be predicted."""
    names, chosen, shortfalls = problem.levels, problem.data.choices.chosen, []
    for regime, _, covered in problem.data.outcomes:
        for place in stated.outcomes:
            count, total = (chosen[place] & covered).sum(), chosen[place].sum()
            label = effect_label(names[place], names[regime.place])
            if count == 0:
                shortfalls.append(f"{label} has none, and no estimate")
            elif count < total:
                shortfalls.append(f"{label} has {count:,} of {total:,}")
    if shortfalls:
        more = f"; and {len(shortfalls) - 8} more" if shortfalls[8:] else ""
        message = (
            "An effect att_j_vs_k averages over only those rows of regime j whose outcome in "
            "regime k can be predicted. The others lack a covariate, or need a coefficient that "
            f"the result's `omitted` lists. Rows used: {'; '.join(shortfalls[:8])}{more}."
        )
        yield Caution("partial_overlap", IdentificationWarning, message)


def design_cautions(
    stated: Statement, problem: Problem[RegimeData], rows: TableSource
) -> list[Caution]:
    return [
        *_exclusion_cautions(stated, problem, rows),
        *_size_cautions(problem),
        *_effect_cautions(stated, problem),
    ]
