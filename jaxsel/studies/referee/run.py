"""The fits behind a report for a referee."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from jaxsel.data.weights import ByRow
from jaxsel.exceptions import EstimationError, OptionError, check_choice, warn
from jaxsel.latent.copulas.families import FAMILIES
from jaxsel.latent.laws.copula import ROTATIONS
from jaxsel.models.selection import Heckman, Treatment
from jaxsel.models.system.copula import Copula
from jaxsel.models.system.sensitivity import held_warnings, rho_grid
from jaxsel.results.intervals import check_level
from jaxsel.results.naming import Choices
from jaxsel.results.sensitivity import chosen_labels
from jaxsel.runtime import background
from jaxsel.runtime.entry import double_precision
from jaxsel.runtime.progress import progress_bar
from jaxsel.runtime.threads import one_blas_thread
from jaxsel.studies.referee.exclusion import exclusion_strength
from jaxsel.studies.referee.report import RefereeReport, check_page

Selection = Heckman | Treatment


def _copulas(stated: Sequence[Copula] | None) -> dict[str, Copula]:
    if stated is None:
        # The Gaussian copula is the normal model.
        stated = [
            Copula(name, rotation)
            for name, family in FAMILIES.items()
            for rotation in (ROTATIONS if family.one_sided else [0])
            if name != "gaussian"
        ]
    if not (isinstance(stated, list | tuple) and all(isinstance(x, Copula) for x in stated)):
        raise OptionError(f"copulas= must be a list such as [js.Copula('frank')], not {stated!r}.")

    def name(law: Copula) -> str:
        turned = f" {law.rotation}" if law.rotation else ""
        margin = "" if law.margin == "normal" else f", {law.margin} margin"
        return law.copula.title + turned + margin

    return {name(law): law for law in stated}


def _with_errors(model: Selection, errors: str | Copula) -> Selection:
    arguments: dict = model.given | {"errors": errors, "nu": None}
    with held_warnings():  # The model has said what it has to say of these data.
        return type(model)(data=model.rows.table, **arguments)


def _check_model(model: object) -> None:
    if not isinstance(model, Selection):
        raise OptionError(
            "referee() takes a Heckman or Treatment model, as it is before fit(), and not "
            f"{type(model).__name__}."
        )
    if model.stated.equations["selection"].kind != "binary":
        raise OptionError("referee() needs selection_type='binary'.")
    if model.stated.varying:
        raise OptionError(
            "referee() compares models with a constant sigma and rho. Leave out sigma= and rho=."
        )


def _compile_in_background(models: Sequence[Selection]) -> None:
    """Another core compiles these likelihoods, which is most of the work for a small table."""

    def evaluate_each() -> None:
        for problem in (model.posed for model in models):
            if background.leaving.is_set():
                return
            # A failure is left for the fit itself to meet.
            with (
                suppress(Exception),
                double_precision(),
                np.errstate(all="ignore"),
                one_blas_thread(),
            ):
                assert problem.family is not None
                origin = np.zeros(len(problem.report.labels))
                problem.family.objective(problem.data).derivatives(origin)  # type: ignore[arg-type]

    background.start(evaluate_each)


def _variants(model: Selection, laws: Mapping[str, str | Copula]) -> dict[str, Selection | str]:
    """By name, the model under each law, or the reason why it cannot have that."""
    variants: dict[str, Selection | str] = {}
    for name, law in laws.items():
        try:
            variants[name] = _with_errors(model, law)
        except OptionError as error:
            variants[name] = str(error)
    return variants


def referee(
    model: Selection,
    parameters: Choices | None = None,
    *,
    page: str | Path | None = None,
    rho: Sequence[float] = (-0.8, 0.8),
    copulas: Sequence[Copula] | None = None,
    level: float = 0.95,
    cov: str | None = None,
    cluster: ByRow | None = None,
    progress: bool = True,
) -> RefereeReport:
    """Show how far a model's coefficients rest on normality, and on its exclusion restriction.

    They are estimated with no correction, in two steps, and under normal, t and copula errors, and
    then along a range of fixed rho. The report sets these side by side, and picks none.

    Args:
        model: a `Heckman` or `Treatment` model. Its own `errors=` plays no part.
        parameters: labels, terms or patterns, as for `keep` in `side_by_side`, among the outcome's
            coefficients; by default all but the intercept and any factor with more than five
            coefficients.
        page: a file to which to write the report, as one HTML page.
        rho: as for `sensitivity`.
        copulas: by default every family at every rotation, with a normal margin.
        level: the confidence level of the intervals.
        cov, cluster: "robust", or a column of clusters, for the standard errors of every fit.
        progress: whether a slow run shows a bar, in a terminal or a notebook.

    Returns:
        A `RefereeReport`. Print it for the tables.
    """
    _check_model(model)
    check_level(level)
    check_choice("cov", cov or "robust", ("robust", "cluster"), " by referee()")
    grid = rho_grid(rho)
    laws: dict[str, str | Copula] = {"t": "t", **_copulas(copulas)}
    if page is not None:
        check_page(page)
    normal = model if model.error_model.normal else _with_errors(model, "normal")
    kinds = normal.posed.report.kinds
    outcome = {label: kind for label, kind in kinds.items() if label.startswith("outcome[")}
    labels = chosen_labels(outcome, parameters)
    options: dict = {"cov": cov, "cluster": cluster, "progress": False}
    continuous = normal.stated.equations["outcome"].kind == "continuous"
    variants = _variants(model, laws)
    models = {name: own for name, own in variants.items() if not isinstance(own, str)}
    left_out = {name: own for name, own in variants.items() if isinstance(own, str)}
    # It starts from the end, so that it meets the fits halfway.
    _compile_in_background(list(models.values())[::-1])
    estimates = {"two-step": partial(normal.fit, "twostep")}
    for name, own in ({"normal": normal} | models).items():
        estimates[name] = partial(own.fit, tests=[])

    with progress_bar("Referee", len(estimates) + 1, progress) as advance:
        with held_warnings() as said_of_all:
            uncorrelated = normal.fit(fixed={"rho": 0}, **options)
        fits = {"least squares" if continuous else "no correction": uncorrelated}
        with held_warnings():
            sensitivity = normal.sensitivity(grid, **options)
            advance(1)
            for name, estimate in estimates.items():
                try:
                    fits[name] = estimate(**options)
                except OptionError:
                    left_out[name] = "This type of outcome has no such estimator."
                except EstimationError as error:
                    left_out[name] = str(error)
                advance(1)
    # A coefficient that is infinite has left the fits. If all have, the error names the first.
    finite = [label for label in labels if label in uncorrelated.kinds]
    labels = finite or chosen_labels(uncorrelated.kinds, labels)
    exclusion = exclusion_strength(uncorrelated, uncorrelated.model.design, normal.design)  # type: ignore[attr-defined]
    report = RefereeReport(tuple(labels), fits, left_out, sensitivity, exclusion, level)
    for warning in said_of_all:
        warn(warning)
    if page is not None:
        report.write(page)
    return report
