"""The error laws that a simulator can name, and their true moments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.exceptions import ConfigError, suggestion
from jaxsel.numerics import draws, linalg
from jaxsel.numerics.elementary import inverse_sqrt, log
from jaxsel.studies.config.grid import look_up
from jaxsel.studies.config.schema import Cell, Errors

#: Law -> the keys that it needs.
LAWS = {
    "normal": (),
    "t": ("nu",),
    "contaminated": ("share", "inflation"),
    "mixture": ("shares", "means"),
    "log_chi_squared": ("loadings",),
    "copula": (),
}
KEY = "simulator.errors"
_LOG_CHI2_MEAN, _LOG_CHI2_VARIANCE = -np.euler_gamma - math.log(2), math.pi**2 / 2


def _nested(value: Any, cell: Cell, key: str) -> Any:
    if isinstance(value, list):
        return [_nested(item, cell, key) for item in value]
    return look_up(value, cell, key)


def correlations(rho: Any, names: Sequence[str], cell: Cell, field: str) -> list[list[Any]]:
    """The matrix that `field` states, by one number for all pairs of `names` or by a table."""
    pairs = {f"{a},{b}": (j, k) for j, a in enumerate(names) for k, b in enumerate(names) if j != k}
    matrix: list[list[Any]] = np.eye(len(names)).tolist()
    for pair, value in (rho if isinstance(rho, dict) else dict.fromkeys(pairs, rho)).items():
        if pair.replace(" ", "") not in pairs:
            raise ConfigError(f"{KEY}.{field} has no pair {pair!r}. {suggestion(pair, pairs)}")
        if not isinstance(value, int | float | str):
            raise ConfigError(
                f"{KEY}.{field} must be a number, a grid variable, or a table of them by pair."
            )
        j, k = pairs[pair.replace(" ", "")]
        matrix[j][k] = matrix[k][j] = look_up(value, cell, f"{KEY}.{field}")
    return matrix


def check_correlations(matrix: list[list[float]], field: str) -> None:
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(np.array(matrix, float))[0] <= 0:
        raise ConfigError(
            f"{KEY}.{field} must lie strictly between -1 and 1, and make a positive definite "
            f"matrix, but gives {matrix}."
        )


@dataclass(frozen=True)
class SimulatedErrors:
    """An error law in one cell. Its numbers may be traced."""

    law: str
    scales: list[Any]
    correlation: list[list[Any]]
    values: dict[str, Any]

    @classmethod
    def in_cell(
        cls, table: Errors, names: Sequence[str], scales: list[Any], cell: Cell
    ) -> "SimulatedErrors":
        law = table.law if table.law in LAWS else cell.get(table.law, table.law)
        if law not in LAWS:
            raise ConfigError(f"{KEY}.law is {law!r}. {suggestion(law, LAWS)}")
        for key in LAWS[law]:
            if getattr(table, key) is None:
                raise ConfigError(f"{KEY} needs the key {key!r} for law = {law!r}.")
        values = {key: _nested(getattr(table, key), cell, f"{KEY}.{key}") for key in LAWS[law]}
        return cls(law, scales, correlations(table.rho, names, cell, "rho"), values)

    @property
    def keys(self) -> set[str]:
        """Those of the config's table that it uses, besides `law`."""
        return {*self.values} | (set() if self.law == "log_chi_squared" else {"rho"})

    def check(self) -> None:
        """Refuse values outside their ranges. They must not be traced."""
        count, values = len(self.scales), self.values
        rules = {
            "nu": (lambda v: v > 0, "positive"),
            "share": (lambda v: 0 <= v <= 1, "between 0 and 1"),
            "inflation": (lambda v: 0 < v < math.inf, "positive"),
            "shares": (
                lambda v: min(v, default=-1) >= 0 and abs(sum(v) - 1) < 1e-9,
                "a list that sums to 1",
            ),
            "means": (
                lambda v: [len(row) for row in v] == [count] * len(values["shares"]),
                "a row per share, with a mean per equation",
            ),
            "loadings": (
                lambda v: [len(row) for row in v] == [count] * count,
                "a row and a column per equation",
            ),
        }
        for key, value in values.items():
            if not rules[key][0](value):
                raise ConfigError(f"{KEY}.{key} must be {rules[key][1]}, but is {value}.")
        check_correlations(self.correlation, "rho")

    def draw(self, key: Array, rows: int) -> Array:
        """Errors of shape (equations, rows)."""
        first, second = jax.random.split(key)
        noise, values = draws.normal(first, (len(self.scales), rows)), self.values
        factor = linalg.cholesky(jnp.array(self.correlation, float))
        if self.law == "log_chi_squared":
            noise, factor = 2 * log(jnp.abs(noise)), jnp.array(values["loadings"], float)
        errors = (jnp.array(self.scales)[:, None] * factor) @ noise
        if self.law == "t":
            half = jnp.minimum(values["nu"], 1e12) / 2
            return errors * inverse_sqrt(draws.gamma(second, half, (rows,)) / half)
        if self.law == "contaminated":
            outlier = draws.uniform(second, (rows,)) < values["share"]
            return errors * jnp.where(outlier, jnp.sqrt(values["inflation"]), 1.0)
        if self.law == "mixture":
            edges = jnp.cumsum(jnp.array(values["shares"], float))[:-1, None]
            component = jnp.sum(draws.uniform(second, (rows,)) > edges, axis=0)
            return errors + jnp.array(values["means"], float)[component].T
        return errors

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors' mean and covariance; NaN where they do not exist."""
        scales, values = np.array(self.scales, float), self.values
        mean, covariance = 0 * scales, np.outer(scales, scales) * np.array(self.correlation)
        if self.law == "t":
            covariance *= 1 / (1 - 2 / values["nu"]) if values["nu"] > 2 else np.nan
        elif self.law == "contaminated":
            covariance *= 1 + values["share"] * (values["inflation"] - 1)
        elif self.law == "mixture":
            shares, means = np.array(values["shares"]), np.array(values["means"], float)
            mean = shares @ means
            covariance += ((means - mean).T * shares) @ (means - mean)
        elif self.law == "log_chi_squared":
            loadings = scales[:, None] * np.array(values["loadings"])
            mean, covariance = (
                _LOG_CHI2_MEAN * loadings.sum(1),
                _LOG_CHI2_VARIANCE * loadings @ loadings.T,
            )
        return mean, covariance
