"""The mean of a response, from the location and scale of its latent variable."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations, islice

import jax.numpy as jnp
from jax import Array

from jaxsel.data.design import Design
from jaxsel.exceptions import OptionError
from jaxsel.latent.laws.copula import CopulaLaw, Joined
from jaxsel.latent.laws.elliptical import Elliptical
from jaxsel.latent.links import Link
from jaxsel.latent.responses import Binary, Censored, Rule
from jaxsel.latent.system import JointLaw, Own, Scalar
from jaxsel.results.quantities import ZERO


def within_reach(index: Array) -> Array:
    """For an index that stands for infinity, one at which a probability is zero to rounding."""
    return jnp.where(jnp.abs(index) > 1e10, 36 * jnp.sign(index), index)


@dataclass(frozen=True, eq=False)
class Law:
    """A law of standardised errors, at values of its own parameters."""

    family: JointLaw
    own: Own = ()

    @contextmanager
    def _needing(self, method: str) -> Iterator[None]:
        try:
            yield
        except NotImplementedError:
            raise OptionError(
                f"This prediction needs the method {method}() of the error distribution, which "
                f"{type(self.family).__name__} lacks. Add it, or ask for kind='latent'."
            ) from None

    def log_cdf(self, x: Array) -> Array:
        with self._needing("log_cdf"):
            return self.family.log_cdf(x, self.own)

    def cdf(self, x: Array) -> Array:
        return jnp.exp(self.log_cdf(x))

    def mills(self, x: Array) -> Array:
        """E(e | e > -x)."""
        with self._needing("mills_ratio"):
            return self.family.mills_ratio(x, self.own)

    def between(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The chance of lying between finite limits, and the mean there."""
        with self._needing("between"):
            return self.family.between(lower, upper, self.own)

    def joined(self, theta: Scalar) -> Joined:
        """A copula, at this value of its parameter."""
        assert isinstance(self.family, CopulaLaw)
        return self.family.at(theta, self.own)

    def mean_on_side(self, index: Array, rho: Scalar, side: int) -> Array:
        """E(e) given that index + u has the sign of `side`, where rho ties e to u."""
        if isinstance(self.family, CopulaLaw):
            return self.joined(rho).mean_on_side(within_reach(index), side)
        with self._needing("selected_mean"):
            if side > 0 or isinstance(self.family, Elliptical):
                return self.family.selected_mean(side * index, side * rho, self.own)
            selected = self.family.selected_mean(index, rho, self.own)
        # Another law need not be symmetric in u, but its two sides' means still average zero.
        return -selected * jnp.exp(self.log_cdf(index) - self.log_cdf(-index))


@dataclass(frozen=True)
class Involved:
    """The equations that a prediction involves, by number, and their law. It holds no names."""

    rules: tuple[Rule, ...]
    law: JointLaw

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.rules)), 2))

    def errors(self, scalars: Array) -> "Errors":
        """At parameters in the order of `involved`."""
        values = iter(scalars)
        scales = [1.0 if rule.discrete else next(values) for rule in self.rules]
        rhos = {pair: next(values) for pair in self.pairs}
        cutpoints = [list(islice(values, rule.free_cutpoints)) for rule in self.rules]
        law = Law(self.law, self.law.entries(list(values)))
        return Errors(self.rules, scales, rhos, cutpoints, law)


@dataclass(frozen=True, eq=False)
class Errors:
    """The parameters of those equations' errors. `cutpoints` are the free ones, after zero."""

    rules: tuple[Rule, ...]
    scales: Sequence[Scalar]
    rhos: Mapping[tuple[int, int], Scalar]
    cutpoints: Sequence[Sequence[Array]]
    law: Law

    def rho(self, first: int, second: int) -> Scalar:
        return 1.0 if first == second else self.rhos[min(first, second), max(first, second)]


def involved(design: Design, law: JointLaw, names: Sequence[str]) -> tuple[Involved, list[str]]:
    """Some equations, and the labels of their errors' parameters."""
    structure, places = design.structure, [list(design.equations).index(name) for name in names]
    found = Involved(tuple(design.equations[name].rule for name in names), law)
    rules = dict(zip(names, found.rules, strict=True))
    labels = [structure.sigma_label(name) for name, rule in rules.items() if not rule.discrete]
    for first, second in found.pairs:
        slot = tuple(sorted([places[first], places[second]], reverse=True))
        linked = slot in design.layout.correlation_slots
        label = structure.rho_label(names[first], names[second], law.dependence_name)
        labels.append(label if linked else ZERO)
    for name, rule in rules.items():
        labels += [structure.cutpoint_label(name, 2 + k) for k in range(rule.free_cutpoints)]
    return found, labels + [block.name for block in law.blocks]


def censored_moments(rule: Censored, law: Law, index: Array, scale: Scalar) -> dict[str, Array]:
    """The probability of no censoring, the mean given none, and the mean of the clipped value."""
    if math.isfinite(rule.lower) and math.isfinite(rule.upper):
        lower, upper = (rule.lower - index) / scale, (rule.upper - index) / scale
        inside, shift = law.between(lower, upper)
        clipped = rule.lower * law.cdf(lower) + rule.upper * law.cdf(-upper)
    else:
        limit, sign = (rule.lower, 1) if math.isfinite(rule.lower) else (rule.upper, -1)
        within = sign * (index - limit) / scale
        inside, shift = law.cdf(within), sign * law.mills(within)
        clipped = limit * law.cdf(-within)
    conditional = index + scale * shift
    mean = inside * conditional + clipped
    return {"probability": inside, "conditional": conditional, "mean": mean}


def response_mean(rule: Rule, law: Law, index: Array, scale: Scalar) -> Array:
    """Of any response but an ordered one."""
    if isinstance(rule, Link):
        return jnp.exp(rule.log_probability(index, 1.0))
    if rule.noisy:
        return jnp.exp(index + scale**2 / 2)
    if isinstance(rule, Censored):
        return censored_moments(rule, law, index, scale)["mean"]
    return law.cdf(index / scale) if isinstance(rule, Binary) else index
