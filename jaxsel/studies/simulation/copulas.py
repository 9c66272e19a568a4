"""Simulated errors that are joined to the selection error by a copula."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.exceptions import ConfigError
from jaxsel.latent.copulas.kendall import tau_and_slope
from jaxsel.latent.system import Scalar
from jaxsel.models.system.copula import Copula
from jaxsel.numerics import draws
from jaxsel.runtime.programs import compiled
from jaxsel.studies.config.grid import look_up
from jaxsel.studies.config.reading import blamed_on
from jaxsel.studies.config.schema import Cell, Errors
from jaxsel.studies.simulation.errors import KEY, SimulatedErrors

SELECTION = "selection"


def _law(table: Errors, cell: Cell) -> Copula:
    """A family or a margin may be the name of a grid variable."""
    family, margin = (str(cell.get(word, word)) for word in (table.family or "", table.margin))
    with blamed_on(KEY):
        return Copula(family, table.rotation, margin)


@compiled
def _theta_at(law: Copula, tau: Array) -> Array:
    return law.copula.transform.forward(law.copula.entry_at(law.direction * tau))


@dataclass(frozen=True)
class CopulaErrors(SimulatedErrors):
    """Given the selection error, the others are independent.

    Attributes:
        measure, dependence: "theta" or "tau", and its value for each equation but the selection.
    """

    copula: Copula
    selection: int
    measure: str
    dependence: dict[int, Scalar]

    @classmethod
    def joined_in_cell(
        cls, table: Errors, names: Sequence[str], scales: list[Scalar], cell: Cell
    ) -> "CopulaErrors":
        if SELECTION not in names or len(names) < 2:
            raise ConfigError(f"{KEY}: a copula joins the equation named {SELECTION!r} to others.")
        if table.family is None or (table.theta is None) == (table.tau is None):
            raise ConfigError(f"{KEY} needs `family`, and one of `theta` and `tau`, for a copula.")
        law, measure = _law(table, cell), "tau" if table.theta is None else "theta"
        stated, others = getattr(table, measure), [name for name in names if name != SELECTION]
        by_name = stated if isinstance(stated, dict) else dict.fromkeys(others, stated)
        if set(by_name) != set(others):
            raise ConfigError(
                f"{KEY}.{measure} must be one value, or a table with the keys {others}."
            )
        dependence = {names.index(x): look_up(by_name[x], cell, f"{KEY}.{measure}") for x in others}
        values = {}
        if law.margin == "t":
            if table.nu is None:
                raise ConfigError(f"{KEY} needs the key 'nu' for margin = 't'.")
            values["nu"] = look_up(table.nu, cell, f"{KEY}.nu")
        unknown = np.full((len(names), len(names)), np.nan).tolist()
        return cls(
            "copula", scales, unknown, values, law, names.index(SELECTION), measure, dependence
        )

    @property
    def keys(self) -> set[str]:
        return {"family", "rotation", "margin", self.measure, *self.values}

    def theta(self, j: int) -> Array:
        stated = self.dependence[j]
        value = stated if isinstance(stated, Array) else np.float64(stated)
        return _theta_at(self.copula, value) if self.measure == "tau" else value  # type: ignore[arg-type, return-value]

    def tau(self, j: int) -> float:
        if self.measure == "tau":
            return float(self.dependence[j])
        return float(tau_and_slope(self.copula, np.atleast_1d(self.theta(j)))[0][0])  # type: ignore[arg-type]

    def check(self) -> None:
        if not self.values.get("nu", 1) > 0:
            raise ConfigError(f"{KEY}.nu must be positive, but is {self.values['nu']}.")
        family = self.copula.copula
        for j, value in self.dependence.items():
            tau, (least, most) = self.copula.direction * self.tau(j), family.tau_range
            if not (least < tau < most or tau == 0):
                ends = sorted(self.copula.direction * end + 0.0 for end in family.tau_range)
                raise ConfigError(
                    f"{KEY}.{self.measure} = {value} is outside the range of the "
                    f"{self.copula.describe()}, whose tau lies between {ends[0]:.3g} and "
                    f"{ends[1]:.3g}."
                )

    def draw(self, key: Array, rows: int) -> Array:
        errors = list(draws.normal(key, (len(self.scales), rows)))
        for j in self.dependence:
            given = errors[self.selection], errors[j], self.theta(j)
            errors[j] = self.copula.outcome_errors(*given, self.values.get("nu", math.inf))
        return jnp.array(self.scales)[:, None] * jnp.stack(errors)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """A covariance is NaN unless it is plain: at independence, or for normal errors."""
        nu = self.values.get("nu", math.inf)
        variance = 1 / (1 - 2 / nu) if nu > 2 else math.nan
        if self.copula.margin == "logistic":
            variance = math.pi**2 / 3
        covariance = np.array(self.correlation)
        np.fill_diagonal(covariance, variance)
        covariance[self.selection, self.selection] = 1.0
        for j in self.dependence:
            if self.copula == Copula("gaussian") or self.tau(j) == 0:
                rho = math.sin(math.pi / 2 * self.tau(j))
                covariance[j, self.selection] = covariance[self.selection, j] = rho
        scales = np.array(self.scales, float)
        return 0 * scales, covariance * np.outer(scales, scales)
