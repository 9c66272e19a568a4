"""The distribution of the gain from treatment in a normal Roy model (Li and Tobias, 2010, 4.3).

It depends on the correlation between the regimes, which is not identified. So each figure is
given at stated values of their *partial* correlation, given the selection error. That one is
free in [-1, 1] whatever the other parameters are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.optimize.elementwise import find_root
from scipy.special import ndtri

from jaxsel.data.design import Design
from jaxsel.exceptions import OptionError, check_choice, check_count
from jaxsel.latent.laws.normal import Normal
from jaxsel.models.predictors.covariates import AnyResult, Covariates, at_covariates
from jaxsel.models.predictors.roy import EQUATIONS, check_quantiles, regime_pieces
from jaxsel.models.system.means import Involved, involved
from jaxsel.numerics import bivariate, normal
from jaxsel.results.quantities import ONE, Linked, Piece
from jaxsel.results.uncertainty import DeltaMethod, DrawByDraw, Uncertainty, row_slices

#: Whose gains -> the sign of their selection variable.
SIDES = {"all": 0, "treated": 1, "untreated": -1}
UNIFORM = "uniform"
_THRESHOLD, _PARTIAL = "(threshold)", "(partial rho)"
_CERTAIN = 35.0  # A normal index beyond which nothing changes.
_TINY, _HUGE = 1e-12, 1e300


@dataclass(frozen=True)
class _Total:
    """The link to a row's chance of being on a side, times a mean there.

    That is of 1 ("share"), the gain, its "square", or whether it is "above" a threshold. The
    indices are those of the three equations, the partial correlation and the threshold.
    """

    involved: Involved
    side: int
    of: str

    def __call__(self, indices: Array, scalars: Array) -> Array:
        errors = self.involved.errors(scalars)
        treated, untreated, choice, partial, threshold = indices
        along = [errors.scales[j] * errors.rho(j, 2) for j in (0, 1)]
        apart = [errors.scales[j] * jnp.sqrt(1 - errors.rho(j, 2) ** 2) for j in (0, 1)]
        # The gain is `centre`, plus `slope` times the selection error, plus an independent rest.
        centre, slope = treated - untreated, (self.side or 1) * (along[0] - along[1])
        rest = (apart[0] - apart[1]) ** 2 + 2 * (1 - partial) * apart[0] * apart[1]
        chosen = jnp.clip(self.side * choice, -_CERTAIN, _CERTAIN)
        share = jnp.exp(normal.log_cdf(chosen)) if self.side else jnp.ones_like(centre)
        edge = jnp.exp(normal.log_pdf(chosen)) if self.side else 0.0
        if self.of == "share":
            return share
        if self.of == "gain":
            return share * centre + slope * edge
        if self.of == "square":
            shift = slope * edge * (2 * centre - slope * chosen)
            return share * (centre**2 + slope**2 + rest) + shift
        spread = jnp.sqrt(slope**2 + rest + _TINY * errors.scales[0] ** 2)
        excess = jnp.clip((centre - threshold) / spread, -_CERTAIN, _CERTAIN)
        if not self.side:
            return jnp.exp(normal.log_cdf(excess))
        return jnp.exp(bivariate.log_cdf(excess, chosen, slope / spread))


@dataclass(frozen=True, eq=False)
class _Group:
    """The gains of one side, at one partial correlation.

    Attributes:
        blocks: for each stretch of rows, the pieces of the equations and the rows' shares.
        partial: a number, or None if the vectors hold one for each draw.
    """

    involved: Involved
    scalars: Sequence[str]
    side: int
    blocks: Sequence[tuple[list[Piece], np.ndarray]]
    partial: float | None = 0.0

    def _total(self, of: str, uncertainty: Uncertainty, threshold: float | None) -> np.ndarray:
        link, total = _Total(self.involved, self.side, of), np.zeros(uncertainty.width)
        for pieces, shares in self.blocks:
            ones = np.ones((len(shares), 1))
            stated = [
                Piece(target, ones, [label]) if x is None else Piece(target, x * ones, [ONE])
                for target, x, label in [(3, self.partial, _PARTIAL), (4, threshold, _THRESHOLD)]
            ]
            total += uncertainty.total(Linked(link, [*pieces, *stated], self.scalars), shares)
        return total

    def mean(self, of: str, uncertainty: Uncertainty, threshold: float | None = 0.0) -> np.ndarray:
        """A `threshold` of None is read from the vectors."""
        share = self._total("share", uncertainty, 0.0)
        return uncertainty.ratio(self._total(of, uncertainty, threshold), share)

    def sd(self, uncertainty: Uncertainty) -> np.ndarray:
        mean, square = (self.mean(of, uncertainty) for of in ("gain", "square"))
        return uncertainty.power(square - uncertainty.power(mean, 2), 0.5)

    def quantile(self, level: float, uncertainty: Uncertainty) -> np.ndarray:
        plain = DrawByDraw(uncertainty.vectors)
        mean, sd = self.mean("gain", plain), self.sd(plain)
        share, scores = self._total("share", plain, 0.0), np.zeros_like(mean)

        def at_scores(own: Uncertainty) -> Uncertainty:
            thresholds = {_THRESHOLD: (mean + sd * scores)[:, None]}
            return replace(own, vectors=own.vectors.including(thresholds))

        def gap(trials: np.ndarray, draws: np.ndarray) -> np.ndarray:
            scores[draws] = trials
            above = self._total("above", at_scores(plain), None) / share
            # On the normal scale the gap is nearly linear, so its root takes few steps.
            return ndtri(np.clip(above[draws], _TINY, 1 - _TINY)) + ndtri(level)

        # By Cantelli's inequality, these bracket the quantile's standard score.
        reach = 1.01 * np.sqrt(level / (1 - level)), 1.01 * np.sqrt((1 - level) / level)
        draws, tolerances = np.arange(len(mean)), {"xatol": 1e-6, "fatol": 1e-6}
        scores[:] = find_root(gap, (-reach[1], reach[0]), args=(draws,), tolerances=tolerances).x
        if not isinstance(uncertainty, DeltaMethod):
            return mean + sd * scores
        # The share above the quantile stays the same as the parameters move.
        moved = at_scores(uncertainty)
        gradient, (place,) = self.mean("above", moved, None)[1:], moved.vectors.places([_THRESHOLD])
        return np.append(mean + sd * scores, -np.delete(gradient, place) / gradient[place])


def _numbers(name: str, values: object, limit: float = _HUGE) -> list[float]:
    listed = np.ravel(np.asarray(values, object)).tolist()
    if not all(isinstance(x, Real) and abs(float(x)) <= limit for x in listed):
        wanted = "finite numbers" if limit > 1 else f"numbers from -1 to 1, or {UNIFORM!r}"
        raise OptionError(f"{name}= takes {wanted}, not {values!r}.")
    return list(dict.fromkeys(map(float, listed)))


def gain_distribution(
    design: Design,
    mixed: bool,
    result: AnyResult,
    among: str,
    above: float | Sequence[float],
    quantiles: Sequence[float],
    partial_rho: float | Sequence[float] | str,
    at: Covariates,
    seed: int,
) -> AnyResult:
    """See `Result.gain_distribution`. `mixed` errors are a mixture."""
    check_choice("among", among, SIDES)
    levels, thresholds = _numbers("quantiles", quantiles), _numbers("above", above)
    check_quantiles(levels)
    if design.smooths or mixed or design.layout.law != Normal():
        raise OptionError("The distribution of gains needs normal errors, and no smooth term.")
    if result.method == "twostep":
        raise OptionError(
            "The distribution of gains depends on each sigma and rho, which have no two-step "
            "standard errors. Use fit() or sample()."
        )
    uncertainty, partials = result.uncertainty(), dict[str, float | None]()
    if isinstance(partial_rho, str) and partial_rho == UNIFORM:
        if isinstance(uncertainty, DeltaMethod):
            raise OptionError(f"partial_rho={UNIFORM!r} is a prior, so it needs sample().")
        rng = np.random.default_rng(check_count("seed", seed, 0))
        drawn = {_PARTIAL: rng.uniform(-1, 1, (uncertainty.width, 1))}
        uncertainty, partials[""] = DrawByDraw(uncertainty.vectors.including(drawn)), None
    else:
        partials |= {f" | partial_rho={x:g}": x for x in _numbers("partial_rho", partial_rho, 1)}

    def records(rows: pd.DataFrame, shares: np.ndarray) -> dict[str, np.ndarray]:
        blocks = [(regime_pieces(design, rows.iloc[x]), shares[x]) for x in row_slices(len(rows))]
        group = _Group(*involved(design, Normal(), EQUATIONS), SIDES[among], blocks)
        found = {"mean": group.mean("gain", uncertainty)}
        for ending, partial in partials.items():
            own = replace(group, partial=partial)
            found[f"sd{ending}"] = own.sd(uncertainty)
            for threshold in thresholds:
                found[f"above[{threshold:g}]{ending}"] = own.mean("above", uncertainty, threshold)
            for level in levels:
                found[f"quantile[{level:g}]{ending}"] = own.quantile(level, uncertainty)
        return found

    made = at_covariates(design, result, at, records)
    note = (
        f"The gain from treatment, among {'all' if among == 'all' else f'the {among}'}. The data "
        "say nothing about partial_rho, the correlation between the regimes given the selection "
        "error."
    )
    return replace(made, notes=(note, *made.notes))
