"""The Roy model of potential outcomes, and its treatment effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data.structure import Structure, binary, continuous
from jaxsel.exceptions import DataError, OptionError, suggestion
from jaxsel.models.system.model import SystemModel
from jaxsel.numerics import student
from jaxsel.priors import Prior
from jaxsel.results.base import Result

_REGIMES = ("treated", "untreated")


class Roy(SystemModel):
    """Switching regression: an outcome equation for the treated, and one for the untreated.

    No row shows both outcomes, so the correlation between the regimes is not identified. It is
    never estimated; `treatment_effects` gives the bounds that the other two put on it.

    Args:
        outcome: one formula for both regimes, or a dict with keys "treated" and "untreated".
        selection: `treated ~ regressors`.

    The other arguments are as for `Heckman`.
    """

    title = "Roy model"
    effect = "selection on unobservables"

    def __init__(
        self,
        outcome: str | Mapping[str, str],
        selection: str,
        data: Any,
        *,
        errors: Any = "normal",
        nu: float | None = None,
        prior: Prior | None = None,
        weights: Any = None,
        weight_type: str | None = None,
        selected: Any = None,
    ) -> None:
        self._build(locals())

    @staticmethod
    def structure(
        outcome: str | Mapping[str, str], selection: str, selected: Any = None
    ) -> Structure:
        formulas = outcome if isinstance(outcome, Mapping) else dict.fromkeys(_REGIMES, outcome)
        if set(formulas) != set(_REGIMES):
            raise OptionError(
                "outcome is one formula, or a dict with keys 'treated' and 'untreated'."
            )
        equations = {
            "treated": continuous(formulas["treated"], observed_if="selection"),
            "untreated": continuous(formulas["untreated"], observed_unless="selection"),
            "selection": binary(selection, positive=selected),
        }
        return Structure(equations, short_labels=True)

    def _regressors(self, name: str, changes: Mapping[str, Any] | None = None) -> np.ndarray:
        matrix = self.design.equations[name].encoding.matrix(
            self.design.frame.assign(**changes or {})
        )
        if not np.all(np.isfinite(matrix)):
            raise DataError(f"Treatment effects need the regressors of {name!r} on every row.")
        return matrix

    def _instrument_designs(self, instrument: Mapping[str, Sequence[Any]]) -> list[np.ndarray]:
        formulas = {name: e.parsed for name, e in self.design.structure.equations.items()}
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
        return [self._regressors("selection", setting) for setting in settings]

    def treatment_effects(
        self,
        result: Result,
        instrument: Mapping[str, Sequence[Any]] | None = None,
        quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
    ) -> Any:
        """See `Result.treatment_effects`."""
        from scipy.special import stdtrit

        if not all(isinstance(u, float) and 0 < u < 1 for u in quantiles):
            raise OptionError("quantiles must lie strictly between 0 and 1.")
        if self.design.smooths or not isinstance(self.errors, str):
            raise OptionError("Treatment effects need normal or t errors, and no smooth term.")
        designs = {name: self._regressors(name) for name in self.design.equations}
        shifted = self._instrument_designs(instrument) if instrument else []
        labels, layout = list(self.report.kinds), self.design.layout
        parts = dict(zip(self.design.equations, layout.coefficient_slices, strict=True))
        rough = stdtrit(min(result.params.get("nu", np.inf), 1e6), np.array(quantiles))

        shares = self.design.weights / self.design.weights.sum()

        def effects(reported: Array) -> Array:
            named, ordered = (
                dict(zip(labels, reported[: len(labels)], strict=True)),
                self.report.engine_order(reported),
            )
            index = {name: x @ ordered[parts[name]] for name, x in designs.items()}
            gain, tail = (
                index["treated"] - index["untreated"],
                1 / jnp.asarray(named.get("nu", np.inf)),
            )
            rhos = [named[f"rho[{regime}]"] for regime in _REGIMES]
            slope = rhos[0] * named["sigma[treated]"] - rhos[1] * named["sigma[untreated]"]

            def share_and_total(w: Array, sign: float = 1.0) -> Array:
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
            marginal = averages[0] - slope * student.quantile_by_tail(
                jnp.array(quantiles), tail, rough
            )
            room = jnp.sqrt((1 - rhos[0] ** 2) * (1 - rhos[1] ** 2))
            bounds = rhos[0] * rhos[1] + room * jnp.array([-1.0, 1.0])
            return jnp.concatenate([jnp.stack(averages), marginal, bounds])

        names = ["ATE", "TT", "TUT", *["LATE"] * bool(shifted), *(f"MTE[{u:g}]" for u in quantiles)]
        return result.transform(effects, [*names, "rho_lower_bound", "rho_upper_bound"])
