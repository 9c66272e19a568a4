"""What every model offers its results, configs and studies."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsel.exceptions import EstimationError, OptionError
from jaxsel.mcmc.driver import Kernel, Run, run
from jaxsel.numerics.draws import make_key
from jaxsel.results.base import Doubt
from jaxsel.results.evidence import Evidence
from jaxsel.results.posterior import Posterior

#: The most numbers that one run may store: 4 GB of them.
MOST_STORED = 500_000_000


class Model(ABC):
    """A model and its data.

    Attributes:
        arguments: what the constructor was given, apart from the data.
    """

    title: str
    arguments: dict[str, Any]

    def registered_name(self) -> str:
        """The public model that this is, or is derived from."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("jaxsel."))

    @abstractmethod
    def stored_data(self) -> pd.DataFrame:
        """The columns from which the constructor makes this same model again."""

    def _remember(self, given: Mapping[str, Any]) -> None:
        names = inspect.signature(type(self)).parameters
        self.arguments = {name: given[name] for name in names if name != "data"}

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The lines at the head of a summary."""

    def log_marginal_likelihood(
        self, posterior: Posterior, method: str | None, seed: int
    ) -> Evidence:
        """See `Posterior.log_marginal_likelihood`."""
        raise OptionError(f"{type(self).__name__} has no marginal likelihood.")

    def pointwise_log_likelihood(self, posterior: Posterior) -> np.ndarray:
        """Each row's log-likelihood at each draw, of shape (chain, draw, row)."""
        raise OptionError(f"{type(self).__name__} has no pointwise log-likelihood.")

    def observed_responses(self) -> pd.DataFrame:
        """The responses on the rows in use, missing where unobserved.

        Marginal likelihoods are comparable only between models for which these agree.
        """
        raise OptionError(f"{type(self).__name__} cannot be compared with other models.")

    def __repr__(self) -> str:
        shown = ", ".join(f"{k}={v!r}" for k, v in self.arguments.items() if v is not None)
        return f"{type(self).__name__}({shown})"


def check_count(name: str, value: Any, least: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) < 2**31
    ):
        raise OptionError(f"{name} must be a whole number from {least} to 2^31, not {value!r}.")
    return int(value)


def run_chains(
    kernel: Kernel,
    data: Any,
    prior: Any,
    *,
    draws: int,
    warmup: int,
    chains: int,
    thin: int,
    seed: int,
    width: int,
) -> Run:
    """Check the settings, run a kernel in double precision, and return NumPy arrays.

    `width` is about how many numbers a draw stores.
    """
    draws, warmup = check_count("draws", draws, 10), check_count("warmup", warmup, 0)
    chains, thin = check_count("chains", chains, 1), check_count("thin", thin, 1)
    if draws * chains * width > MOST_STORED:
        raise OptionError(
            f"{chains} chains of {draws:,} draws would store {draws * chains * width:,} numbers; "
            f"the limit is {MOST_STORED:,}. Ask for fewer draws, with thin= to run as long."
        )
    with jax.enable_x64(True):
        key = make_key(check_count("seed", seed, 0))
        output = run(kernel, key, data, prior, draws=draws, warmup=warmup, chains=chains, thin=thin)
        output = jax.device_get(output)
    if not np.all(np.isfinite(output.draws["values"])):
        raise EstimationError(
            "The sampler produced infinite or undefined draws. The prior is probably too vague, "
            "or far from the scale of the data."
        )
    return output


def make_posterior(
    *,
    remedy: str = "Try more draws, a longer warmup, or thin= to run longer.",
    doubts: Sequence[Doubt] = (),
    describe: Callable[[Posterior], Sequence[str]] = lambda _: (),
    **fields: Any,
) -> Posterior:
    """A posterior with its chains checked, its findings worded and its warnings issued."""
    draft = Posterior(**fields)
    doubts = (*doubts, *draft.mixing_doubts(remedy))
    posterior = replace(draft, doubts=doubts, notes=tuple(describe(draft)))
    vars(posterior)["_mixing"] = draft._mixing
    posterior.warn()
    return posterior
