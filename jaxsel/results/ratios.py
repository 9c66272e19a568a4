"""Odds, hazard and rate ratios: the exponentials of coefficients that are their logarithms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol, Self, runtime_checkable

import jax.numpy as jnp

from jaxsel.exceptions import OptionError
from jaxsel.results.coefficients import coefficients_of
from jaxsel.results.estimated import Estimated

_HOLDERS = {
    "odds": "js.Logit and the choice of js.MultinomialSelection",
    "hazard": "js.Duration in continuous time and js.CLogLog",
    "rate": "an equation for a count",
}


@runtime_checkable
class HasRatios(Protocol):
    def ratio_kinds(self) -> Mapping[str, str]:
        """By equation, what its coefficients are the log ratios of: odds, hazard or rate."""


class Ratios(Estimated):
    def _ratios(self, kind: str) -> Self:
        kinds = self.model.ratio_kinds() if isinstance(self.model, HasRatios) else {}
        labels = [
            label
            for label, own in coefficients_of(self.kinds).items()
            if kinds.get(own.stem) == kind and own.column != "Intercept"
        ]
        if not labels:
            raise OptionError(
                f"No coefficient here is the logarithm of {kind} ratios, as in {_HOLDERS[kind]}. "
                "Use margins() for effects on a prediction."
            )
        places = self.params.index.get_indexer(labels)
        ratios = self.transform(lambda vector: jnp.exp(vector[places]), labels)
        note = f"{kind.capitalize()} ratios. A ratio of one is no effect."
        return replace(ratios, kinds=dict.fromkeys(labels, "ratio"), notes=(note, *ratios.notes))

    def odds_ratios(self) -> Self:
        """The odds ratios exp(b) of a `Logit`, or of `MultinomialSelection` against its base.

        Returns:
            A result like this one, without the intercept. Its tests are of a ratio of one.
        """
        return self._ratios("odds")

    def hazard_ratios(self) -> Self:
        """The hazard ratios exp(b) of a `Duration` or `CLogLog` model, given any frailty.

        Returns:
            A result like that of `odds_ratios`.
        """
        return self._ratios("hazard")

    def rate_ratios(self) -> Self:
        """The rate ratios exp(b) of a count, for its mean if it were always observed.

        Returns:
            A result like that of `odds_ratios`.
        """
        return self._ratios("rate")
