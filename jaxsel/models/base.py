"""What every model offers its results, configs and studies."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from numbers import Integral
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from jaxsel.exceptions import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    OptionError,
    check_choice,
    listing,
    suggestion,
)
from jaxsel.mcmc.driver import Kernel, Run, run
from jaxsel.mle.status import Status
from jaxsel.numerics.draws import make_key
from jaxsel.results.cautions import Caution
from jaxsel.results.evidence import Evidence
from jaxsel.results.packing import as_plain
from jaxsel.results.posterior import Posterior
from jaxsel.runtime import compilation
from jaxsel.runtime.threads import one_blas_thread

#: The most numbers that one run may store: 4 GB of them.
MOST_STORED = 500_000_000
MOST_CHAINS = 1_000


def _refusing_unknown(constructor: Callable[..., None]) -> Callable[..., None]:
    """The constructor, with our own error for an option that it does not have."""
    parameters = inspect.signature(constructor).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return constructor

    @wraps(constructor)
    def construct(self: "Model", *arguments: object, **options: object) -> None:
        unknown = [name for name in options if name not in parameters]
        if unknown:
            advice = suggestion(unknown[0], list(parameters)[1:])
            if unknown[0] in ("weights", "weight_type"):
                advice = "If a row stands for several identical ones, repeat it in the data."
            raise OptionError(f"{type(self).__name__} takes no {unknown[0]}=. {advice}")
        constructor(self, *arguments, **options)

    return construct


class Model(ABC):
    """A model and its data.

    Attributes:
        arguments: what the constructor was given, apart from the data.
    """

    title: str
    #: The values of `method=` in `sample`.
    sampling_methods: ClassVar[tuple[str, ...]]
    arguments: dict[str, Any]
    #: What `predict` and `margins` give unless told otherwise.
    default_kind = "mean"

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = _refusing_unknown(cls.__init__)  # type: ignore[method-assign]

    @property
    def vector_extras(self) -> list[str]:
        """The extra draws that follow the parameters in the vector that a `Predictor` reads."""
        return []

    def categories(self, kind: str, equation: str | None) -> tuple:
        """The categories, if a prediction of this kind is of one category at a time."""
        return ()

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

    def density_rows(self) -> dict[str, np.ndarray]:
        """By response, the rows where the likelihood is a density, and not a probability."""
        return {}

    def unit_of_row(self) -> np.ndarray:
        """The number of the independent unit that each row belongs to."""
        return np.arange(len(self.observed_responses()))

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


def check_enough_draws(method: str, values: np.ndarray) -> None:
    """A marginal likelihood from draws fits a normal law to half of them."""
    if values[..., 0].size < 20 * values.shape[-1]:
        raise OptionError(
            f"The {method} estimate needs at least {20 * values.shape[-1]} draws in all."
        )


def check_pointwise_size(values: np.ndarray, rows: int) -> None:
    if values[..., 0].size * rows > MOST_STORED:
        raise OptionError(f"Draws times rows exceed {MOST_STORED:,}. Keep fewer draws, with thin=.")


def describe_dropped(rows: Any) -> str:
    counts = ", ".join(f"{name}: {count:,}" for name, count in rows.missing.items())
    return f"{rows.dropped:,} rows with missing values ({counts})"


def separation_cause(equation: str, columns: Sequence[str]) -> str:
    verb = "predicts" if len(columns) == 1 else "predict"
    return (
        f"In equation {equation!r}, {listing(columns)} {verb} the response perfectly on some rows"
    )


def refuse_separation(causes: Sequence[str]) -> None:
    for cause in causes:
        raise EstimationError(
            f"{cause}, so the maximum-likelihood estimate does not exist. Leave that out of the "
            "model, drop those rows, or use sample(), where the prior keeps it finite."
        )


def separation_doubts(causes: Sequence[str]) -> list[Caution]:
    messages = [f"{cause}, so the prior decides its size." for cause in causes]
    return [Caution("separation", IdentificationWarning, message) for message in messages]


def failure_doubts(maximum: Any) -> list[Caution]:
    """What to say of a maximisation that found a ridge, or nothing."""
    if maximum.status == Status.SINGULAR:
        message = "The likelihood is flat in some direction, so the estimates are not unique and "
        message += "have no standard errors. The model is not identified by these data."
        return [Caution("singular", IdentificationWarning, message)]
    if maximum.status == Status.NOT_CONVERGED:
        message = f"The optimiser stopped after {maximum.iterations} iterations, short of a "
        message += "maximum. Do not use these estimates. Try other start values or a simpler model."
        return [Caution("not_converged", ConvergenceWarning, message)]
    return []


def _in_precision(precision: str, leaf: Any) -> Any:
    array = np.asarray(leaf)
    return array.astype(precision, copy=False) if array.dtype.kind == "f" else array


def continued_states(model: Model, start: Any, method: str, settings: Mapping[str, int]) -> Any:
    """The last states of an earlier posterior, if it was drawn as this one will be."""
    if start is None:
        return None
    if not (isinstance(start, Posterior) and start.last_states):
        raise OptionError("start= takes the result of an earlier sample() of this model.")
    described = [repr(as_plain(own.arguments)) for own in (model, start.model)]
    if described[0] != described[1] or not model.stored_data().equals(start.model.stored_data()):
        raise OptionError("start= comes from another model, or from other data.")
    if (method, settings["chains"]) != (start.method, len(start.values)):
        raise OptionError(
            f"To continue it, use method={start.method!r} and chains={len(start.values)}."
        )
    if settings["seed"] == start.settings["seed"]:
        raise OptionError("Continue with another seed, or the same random numbers would be reused.")
    return start.last_states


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
    states: Sequence[np.ndarray] | None = None,
    precision: str = "float64",
) -> Run:
    """Check the settings, run a kernel, and return NumPy arrays.

    `width` is about how many numbers a draw stores.
    """
    draws, warmup = check_count("draws", draws, 10), check_count("warmup", warmup, 0)
    chains, thin = check_count("chains", chains, 1), check_count("thin", thin, 1)
    if chains > MOST_CHAINS:
        raise OptionError(
            f"chains={chains:,} is above the limit of {MOST_CHAINS:,}. Four is usual."
        )
    if draws * chains * width > MOST_STORED:
        raise OptionError(
            f"{chains} chains of {draws:,} draws would store {draws * chains * width:,} numbers; "
            f"the limit is {MOST_STORED:,}. Ask for fewer draws, with thin= to run as long."
        )
    check_choice("precision", precision, ("float64", "float32"))
    sizes = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin}
    data, prior = jax.tree.map(partial(_in_precision, precision), (data, prior))
    small = compilation.is_small(data, chains * (warmup + draws * thin))
    compiled = compilation.jit(run, small, ("kernel", "draws", "warmup", "chains"))
    with jax.enable_x64(precision == "float64"), one_blas_thread():
        key = make_key(check_count("seed", seed, 0))
        try:
            output = jax.device_get(compiled(kernel, key, data, prior, states=states, **sizes))
        except (TypeError, ValueError) as error:
            if states is None:
                raise
            raise OptionError(
                "These chains cannot be continued: another version of jaxsel made them."
            ) from error
    output = output._replace(draws=jax.tree.map(partial(_in_precision, "float64"), output.draws))
    if not np.all(np.isfinite(output.draws["values"])):
        raise EstimationError(
            "The sampler produced infinite or undefined draws. The prior is probably too vague, "
            "or far from the scale of the data."
        )
    return output


def make_posterior(
    model: Any,
    output: Run,
    settings: Mapping[str, int],
    *,
    remedy: str = "Try more draws, a longer warmup, or thin= to run longer.",
    doubts: Sequence[Caution] = (),
    describe: Callable[[Posterior], Sequence[str]] = lambda _: (),
    **fields: Any,
) -> Posterior:
    """A posterior with its chains checked, its findings worded and its warnings issued."""
    draft = Posterior(
        model=model,
        nobs=model.nobs,
        settings={name: settings[name] for name in ("warmup", "thin", "seed")},
        sample_stats=output.info,  # type: ignore[arg-type]
        last_states=tuple(jax.tree.leaves(output.states)),
        **fields,
    )
    doubts = (*doubts, *draft.mixing_doubts(remedy))
    posterior = replace(draft, doubts=doubts, notes=tuple(describe(draft)))
    vars(posterior)["_mixing"] = draft._mixing
    posterior.warn()
    return posterior
