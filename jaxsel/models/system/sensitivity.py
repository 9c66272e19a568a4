"""Fits of a system along a range of one correlation."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from jaxsel.estimators.restrictions import Fixed, stated_fixed
from jaxsel.exceptions import (
    ConvergenceWarning,
    EstimationError,
    JaxselWarning,
    OptionError,
    check_choice,
    listing,
    warn,
)
from jaxsel.models.system.base import StatedSystem
from jaxsel.results.sensitivity import Sensitivity, is_sound
from jaxsel.runtime.progress import progress_bar

_STEP, _FEWEST_VALUES, _MOST_VALUES = 0.05, 9, 1000
#: A fixed correlation needs no exclusion restriction.
_BESIDE_THE_POINT = "no_exclusion_restriction"


@contextmanager
def held_warnings() -> Iterator[list[JaxselWarning]]:
    """Our warnings are not issued, but are in the list once the block has ended."""
    held: list[JaxselWarning] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxselWarning)
        yield held
    for item in caught:
        if isinstance(item.message, JaxselWarning):
            held.append(item.message)
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)


def rho_grid(rho: Sequence[float]) -> list[float]:
    try:
        values = np.array(rho, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    sound = values.ndim == 1 and 2 <= len(np.unique(values)) <= _MOST_VALUES
    if not (sound and np.all(np.abs(values) < 1)):
        raise OptionError(
            "rho= must be the two ends of a range, such as (-0.8, 0.8), or a list of up to "
            f"{_MOST_VALUES:,} values. All must lie strictly between -1 and 1. It cannot be "
            f"{rho!r}."
        )
    if len(values) == 2:
        least, most = np.sort(values)
        inner = _STEP * np.arange(np.ceil(least / _STEP), np.floor(most / _STEP) + 1)
        if len(inner) < _FEWEST_VALUES:
            inner = np.linspace(least, most, _FEWEST_VALUES)
        values = np.append(values, inner)
    return (np.unique(values.round(12)) + 0.0).tolist()


def _correlation(model: StatedSystem, parameter: str | None, fixed: dict[str, float]) -> str:
    kinds = model.posed.report.kinds
    rhos = [label for label, kind in kinds.items() if kind == "rho" and label.startswith("rho")]
    free = [label for label in rhos if label not in fixed]
    if not free:
        raise OptionError(
            "sensitivity() varies a correlation rho, but this model has none, or it is already in "
            "fixed=. It is for correlated normal or t errors, with one rho for all rows."
        )
    if parameter is None and len(free) > 1:
        raise OptionError(
            f"Say with parameter= which of {listing(free)} to vary. The others are estimated, "
            "unless they are in fixed=."
        )
    check_choice("parameter", parameter or free[0], free)
    return parameter or free[0]


def sensitivity(
    self: StatedSystem,
    rho: Sequence[float] = (-0.8, 0.8),
    *,
    parameter: str | None = None,
    fixed: Fixed | None = None,
    progress: bool = True,
    **options: object,
) -> Sensitivity:
    """Fit by maximum likelihood with the errors' correlation fixed at each of many values.

    Args:
        rho: the two ends of a range, which is covered in steps of 0.05; or three or more values.
        parameter: the correlation's label, if the model has several.
        fixed, progress, options: as for `fit`, such as `cluster="id"`.

    Returns:
        A `Sensitivity`, with every estimate and interval along the range, the union of the
        intervals, and the values at which a conclusion changes.
    """
    if "method" in options:
        raise OptionError("sensitivity() takes no method=: it fits by maximum likelihood.")
    self.require_likelihood(self.posed)
    held, grid = stated_fixed(fixed), rho_grid(rho)
    label, options = _correlation(self, parameter, held), {"tests": []} | options
    fits, said = {}, dict[tuple[type[JaxselWarning], str], list[float]]()
    with progress_bar("Sensitivity", len(grid), progress) as advance:
        for value in grid:
            with held_warnings() as issued:
                fit = self.fit(fixed=held | {label: value}, progress=False, **options)  # type: ignore[arg-type]
            moot = [doubt for doubt in fit.doubts if doubt.flag == _BESIDE_THE_POINT]
            fits[value] = replace(fit, doubts=tuple(x for x in fit.doubts if x not in moot))
            for warning in issued:
                if str(warning) not in [doubt.message for doubt in moot]:
                    said.setdefault((type(warning), str(warning)), []).append(value)
            advance(1)
    failed = [value for value, fit in fits.items() if not is_sound(fit)]
    if len(failed) == len(grid):
        raise EstimationError(f"No fit in this range of {label} reached a single maximum.")
    found = [
        category(text if values == grid else f"At {label} = {listing(values, 4)}: {text}")
        for (category, text), values in said.items()
    ]
    if failed:
        message = (
            f"The union and the turning points leave out {label} = {listing(failed, 4)}, where "
            "the fit did not reach a single maximum."
        )
        found.append(ConvergenceWarning(message))
    for warning in found:
        warn(warning)
    return Sensitivity(label, fits, tuple(map(str, found)))
