"""What maximum-likelihood and Bayesian results have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsel.exceptions import OptionError, suggestion, warn
from jaxsel.results.cautions import Caution
from jaxsel.results.cautions import Doubt as Doubt
from jaxsel.results.curves import Curves
from jaxsel.results.postestimation import PostEstimation
from jaxsel.results.presentation import Presentation
from jaxsel.results.text import Summary


class Labelled(dict):
    """Parameter values by label, as a function passed to `derive` receives them."""

    def __missing__(self, label: str) -> Any:
        raise OptionError(f"There is no parameter {label!r}. {suggestion(label, self)}")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(PostEstimation, Curves, Presentation, ABC):
    """The result of estimating a model.

    Attributes:
        model: the model that was estimated.
        method: the estimator or sampler.
        kinds: label -> coefficient, sigma, rho, cutpoint, nu or derived, in reported order.
        nobs: rows used.
        doubts: reasons for caution; each was issued as a warning.
        notes: findings and explanations, as the summary words them.
    """

    model: Any
    method: str
    kinds: Mapping[str, str]
    nobs: int
    doubts: tuple[Caution, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates, by label."""

    @property
    @abstractmethod
    def std_errors(self) -> pd.Series:
        """Their standard errors, by label."""

    @abstractmethod
    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> Summary:
        """The table, with what was found in words."""

    @abstractmethod
    def transform(self, function: Callable[[Any], Any], labels: Sequence[str]) -> Any:
        """The result for a JAX function from the vector of `params` to one with these labels."""

    @abstractmethod
    def propagate(self, function: Callable, inputs: Any, level: float | None) -> dict[str, Any]:
        """For a JAX function of (that vector, inputs by row): each row's estimate and, with
        `level`, its std_error, lower and upper."""

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum, or the chains mixed."""
        return not any(doubt.flag in ("not_converged", "not_mixed") for doubt in self.doubts)

    @property
    def status(self) -> str:
        """ "converged" if all is well, and else comma-separated flags that the summary explains."""
        return ", ".join(dict.fromkeys(doubt.flag for doubt in self.doubts)) or "converged"

    def derive(self, function: Callable[[Mapping[str, Any]], Mapping[str, Any]]) -> Any:
        """The result for functions of the parameters: by the delta method, or draw by draw.

        Args:
            function: from parameters by label to a dict of named scalars, using `jax.numpy`.

        Example:
            `result.derive(lambda p: {"peak": -p["outcome[x]"] / (2 * p["outcome[x2]"])}).table()`
        """
        import jax
        import jax.numpy as jnp

        def named(vector: Any) -> Mapping[str, Any]:
            return function(Labelled(zip(self.kinds, vector[: len(self.kinds)], strict=True)))

        with jax.enable_x64(True):
            sample = named(jnp.asarray(self.params.to_numpy()))
        if not isinstance(sample, Mapping) or any(jnp.ndim(value) for value in sample.values()):
            raise OptionError("The function must return a dict of named scalars.")
        try:
            return self.transform(lambda at: jnp.array(list(named(at).values())), list(sample))
        except jax.errors.JAXTypeError:
            raise OptionError(
                "The function must use jax.numpy, and not numpy, scipy, math or `if`, on the "
                "parameters. Write `import jax.numpy as jnp`, then jnp.exp for np.exp, jnp.where "
                "for `if`, and so on."
            ) from None

    def treatment_effects(
        self,
        instrument: Mapping[str, Sequence[Any]] | None = None,
        quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
    ) -> Any:
        """The effects of a Roy model, averaged over the rows, as a result of this kind.

        The labels are ATE; TT and TUT, on the treated and untreated; LATE; MTE[u]; and the
        bounds on the correlation between the regimes, which itself is not identified.

        Args:
            instrument: for LATE, the two values between which an instrument moves, as in
                `{"distance": (10, 0)}`.
            quantiles: the quantiles u of resistance to treatment at which to give the MTE.
        """
        if not hasattr(self.model, "treatment_effects"):
            raise OptionError("treatment_effects() is for the Roy model.")
        return self.model.treatment_effects(self, instrument, quantiles)

    def save(self, path: str | Path) -> None:
        """Write a netCDF file that `jaxsel.load` reads. It includes the model's data columns."""
        from jaxsel.results.storage import write_result

        write_result(self, path)

    def warn(self) -> None:
        """Issue a warning for each doubt."""
        for doubt in self.doubts:
            warn(doubt.category(doubt.message))

    def __repr__(self) -> str:
        return str(self.summary())
