"""The simulated effects of groups, which may be correlated between equations."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.exceptions import ConfigError
from jaxsel.numerics import draws, linalg
from jaxsel.studies.config import schema
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.simulation.covariates import Covariates
from jaxsel.studies.simulation.equations import EquationOptions
from jaxsel.studies.simulation.errors import KEY, check_correlations, correlations

FIELD = "rho_effects"


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """The `random` terms of all equations, in one cell. `rho_effects` ties their intercepts."""

    simulator: schema.Simulator
    cell: Cell

    def _random(self, name: str) -> dict:
        return EquationOptions(self.simulator, name, self.cell).by_term("random")

    @property
    def _with_intercept(self) -> list[str]:
        return [name for name in self.simulator.equations if () in self._random(name)]

    @property
    def _correlated(self) -> bool:
        return FIELD in self.simulator.errors.model_fields_set

    def _correlation(self) -> list[list[float]]:
        stated = self.simulator.errors.rho_effects
        return correlations(stated, self._with_intercept, self.cell, FIELD)

    def check(self) -> None:
        if not self._correlated:
            return
        names = self._with_intercept
        if len(names) < 2 or len({self.simulator.equations[name].group for name in names}) > 1:
            raise ConfigError(
                f"{KEY}.{FIELD} needs two or more equations with an Intercept in `random`, and "
                "all such equations must have the same `group`."
            )
        check_correlations(self._correlation(), FIELD)

    def draw(self, keys: Mapping[str, Array]) -> dict[str, Array]:
        """Equation -> standard normal effects, with a row per term and a column per group."""
        covariates, effects = Covariates(self.simulator.covariates), {}
        for name, equation in self.simulator.equations.items():
            count = covariates.group_count(equation.group)
            if equation.random and count:
                effects[name] = draws.normal(keys[name], (len(self._random(name)), count))
        if self._correlated:
            places = {name: list(self._random(name)).index(()) for name in self._with_intercept}
            factor = linalg.cholesky(jnp.array(self._correlation(), float))
            tied = factor @ jnp.stack([effects[name][row] for name, row in places.items()])
            for (name, row), values in zip(places.items(), tied, strict=True):
                effects[name] = effects[name].at[row].set(values)
        return effects

    def intercept_covariance(self) -> np.ndarray:
        """That of the effects on the intercepts, with a row and a column per equation."""
        names = list(self.simulator.equations)
        places = [names.index(name) for name in self._with_intercept]
        correlation = np.eye(len(names))
        correlation[np.ix_(places, places)] = self._correlation()
        spreads = [self._random(name).get((), 0.0) for name in names]
        return correlation * np.outer(spreads, spreads)
