"""Predictions in levels, E[exp(y)], for a response y that is a logarithm: what models share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsel.data.expressions import Expression
from jaxsel.exceptions import OptionError, check_choice
from jaxsel.results.prediction import IndexPrediction, Prediction
from jaxsel.results.quantities import Link

_OTHER_LOGARITHMS = {"log10", "log2", "log1p"}


def check_natural_logarithm(response: Expression | None) -> None:
    calls = {call.rpartition(".")[2] for call in response.calls} if response else set()
    if response and calls & _OTHER_LOGARITHMS and "log" not in calls:
        raise OptionError(
            f"exp=True undoes a natural logarithm, and the response is {response.text}. "
            "Fit the model to log(...) of it."
        )


def check_mean_of_outcome(response: Expression, kind: str, equation: str | None) -> None:
    """For a model of one equation, whose mean alone has a form in levels."""
    check_choice("equation", equation or "outcome", ["outcome"])
    check_choice("kind", kind, ["mean"], " with exp=True")
    check_natural_logarithm(response)


def no_mean_in_levels() -> OptionError:
    return OptionError(
        "With t errors the mean of exp(y) does not exist: their tails fall so slowly that it is "
        "infinite, whatever nu is. Use normal errors or, in a selection model, js.Mixture(k). "
        "exp() of kind='latent' is the median in levels if the response were always observed."
    )


def in_levels(prediction: Prediction, link: Link, scalars: Sequence[str]) -> IndexPrediction:
    """A prediction's indices under the link to its mean in levels."""
    assert isinstance(prediction, IndexPrediction)
    name = prediction.name.removesuffix(")") + ", in levels)"
    return replace(prediction, name=name, link=link, scalars=scalars, bounds=(0.0, np.inf))


@dataclass(frozen=True)
class Lognormal:
    """From the link of a mean, that of exp(y). The normal error's sigma is the last scalar."""

    link: Link | None

    def __call__(self, indices: Array, scalars: Array) -> Array:
        mean = indices[0] if self.link is None else self.link(indices, scalars[:-1])
        return jnp.exp(mean + scalars[-1] ** 2 / 2)


def lognormal(mean: Prediction, sigma: str = "sigma") -> IndexPrediction:
    assert isinstance(mean, IndexPrediction)
    return in_levels(mean, Lognormal(mean.link), [*mean.scalars, sigma])
