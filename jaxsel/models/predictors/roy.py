"""The treatment effects of a Roy model."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data.design import Design
from jaxsel.exceptions import DataError, OptionError, suggestion
from jaxsel.numerics import student
from jaxsel.results.base import Result

_REGIMES = ("treated", "untreated")


def _regressors(design: Design, name: str, changes: Mapping[str, Any] | None = None) -> np.ndarray:
    matrix = design.equations[name].encoding.matrix(design.frame.assign(**changes or {}))
    if not np.all(np.isfinite(matrix)):
        raise DataError(f"Treatment effects need the regressors of {name!r} on every row.")
    return matrix


def _instrument_designs(
    design: Design, instrument: Mapping[str, Sequence[Any]]
) -> list[np.ndarray]:
    formulas = {name: e.parsed for name, e in design.structure.equations.items()}
    allowed = set(formulas["selection"].variables).difference(
        *(formulas[regime].variables for regime in _REGIMES)
    )
    for name, pair in instrument.items():
        if name not in allowed:
            raise OptionError(
                f"{name!r} is not an instrument: a variable of the selection equation alone. "
                + (suggestion(name, allowed) if allowed else "This model has none.")
            )
        if np.shape(pair) != (2,) or pair[0] == pair[1]:
            raise OptionError(f"Give two different values for {name!r}, such as (0, 1).")
    settings = [{name: pair[end] for name, pair in instrument.items()} for end in (0, 1)]
    return [_regressors(design, "selection", setting) for setting in settings]


def treatment_effects(
    design: Design,
    mixed: bool,
    result: Result,
    instrument: Mapping[str, Sequence[Any]] | None = None,
    quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
) -> Any:
    """See `Result.treatment_effects`."""
    from scipy.special import stdtrit

    if not all(isinstance(u, float) and 0 < u < 1 for u in quantiles):
        raise OptionError("quantiles must lie strictly between 0 and 1.")
    if design.smooths or mixed:
        raise OptionError("Treatment effects need normal or t errors, and no smooth term.")
    designs = {name: _regressors(design, name) for name in design.equations}
    shifted = _instrument_designs(design, instrument) if instrument else []
    labels = list(result.kinds)
    parts = {
        name: np.array([labels.index(f"{name}[{column}]") for column in own.encoding.columns])
        for name, own in design.equations.items()
    }
    rough = stdtrit(min(result.params.get("nu", np.inf), 1e6), np.array(quantiles))

    shares = design.weights / design.weights.sum()

    def effects(reported: Array) -> Array:
        named, ordered = (
            dict(zip(labels, reported[: len(labels)], strict=True)),
            reported,
        )
        index = {name: x @ ordered[parts[name]] for name, x in designs.items()}
        gain, tail = (
            index["treated"] - index["untreated"],
            1 / jnp.asarray(named.get("nu", np.inf)),
        )
        rhos = [named[f"rho[{regime}]"] for regime in _REGIMES]
        slope = rhos[0] * named["sigma[treated]"] - rhos[1] * named["sigma[untreated]"]

        def share_and_total(w: Any, sign: float = 1.0) -> Array:
            """Per row: the chance of choosing this side, and that times the gain on it."""
            share = jnp.exp(student.log_cdf_by_tail(sign * w, tail, None))
            error = sign * student.mills_ratio_by_tail(sign * w, tail)
            return jnp.stack([share, share * (gain + slope * error)])

        groups = [share_and_total(index["selection"], sign) for sign in (1.0, -1.0)]
        if shifted:
            before, after = (share_and_total(x @ ordered[parts["selection"]]) for x in shifted)
            groups.append((after - before) * jnp.sign(after[0] - before[0]))
        averages = [
            gain @ shares,
            *(group[1] @ shares / (group[0] @ shares) for group in groups),
        ]
        marginal = averages[0] - slope * student.quantile_by_tail(jnp.array(quantiles), tail, rough)
        room = jnp.sqrt((1 - rhos[0] ** 2) * (1 - rhos[1] ** 2))
        bounds = rhos[0] * rhos[1] + room * jnp.array([-1.0, 1.0])
        return jnp.concatenate([jnp.stack(averages), marginal, bounds])

    names = ["ATE", "TT", "TUT", *["LATE"] * bool(shifted), *(f"MTE[{u:g}]" for u in quantiles)]
    return result.transform(effects, [*names, "rho_lower_bound", "rho_upper_bound"])
