"""The bounds of Lee (2009) and of Horowitz and Manski (2000), and each row's influence on them.

A row's influence is the derivative of the estimates by its weight. Everything here serves NumPy
arrays and traced ones alike.
"""

from typing import NamedTuple

from jax import Array

from jaxsel.numerics.arrays import group_sums, namespace


class Trial(NamedTuple):
    """Two arms, and an outcome that some rows lack.

    Attributes:
        outcome: zero where it is not seen.
        seen, treated: ones and zeros.
        cell: each row's, numbered from zero.
        order: the rows by cell, and within each by outcome.
    """

    outcome: Array
    seen: Array
    treated: Array
    cell: Array
    order: Array
    weight: Array


class Arm(NamedTuple):
    """Which rows are an arm's, and by cell the weight of those rows and of those that are seen."""

    member: Array
    rows: Array
    seen: Array

    @property
    def rate(self) -> Array:
        return _ratio(self.seen, self.rows)

    @property
    def pooled(self) -> "Arm":
        """With all rows in one cell."""
        return Arm(self.member, self.rows.sum(keepdims=True), self.seen.sum(keepdims=True))


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where there is nothing to divide by."""
    xp = namespace(top, bottom)
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def _arm(trial: Trial, member: Array, cells: int) -> Arm:
    weight = trial.weight * member
    return Arm(member, *(group_sums(x, trial.cell, cells) for x in (weight, weight * trial.seen)))


def _log_rate_influence(trial: Trial, arm: Arm, cell: Array | int) -> Array:
    return arm.member * _ratio(trial.seen - arm.rate[cell], arm.seen[cell])


class Trimmed(NamedTuple):
    """Lee's bounds. Arrays with an axis of two are of the lowest outcomes, and then the highest.

    Attributes:
        treated_trimmed: whether the treated have the higher share of observed outcomes.
        larger, smaller: the arm that is trimmed, and the other.
        kept: by cell, the weight of the outcomes that trimming keeps.
        cuts, kept_means: by cell, the last outcome that is kept, and the mean of those kept.
        other_means: by cell, the mean outcome of the arm that is not trimmed.
    """

    treated_trimmed: Array
    larger: Arm
    smaller: Arm
    kept: Array
    cuts: Array
    kept_means: Array
    other_means: Array

    @property
    def shares(self) -> Array:
        """The cells' weights."""
        return _ratio(self.smaller.seen, self.smaller.seen.sum())

    @property
    def gaps(self) -> Array:
        return self.kept_means - self.other_means

    @property
    def trim(self) -> Array:
        return 1 - _ratio(self.smaller.pooled.rate, self.larger.pooled.rate)[0]

    @property
    def exists(self) -> Array:
        """Whether each cell that has some weight has outcomes in both arms."""
        lacking = (self.smaller.seen > 0) & ~(self.larger.seen > 0)
        return ~lacking.any() & (self.smaller.seen.sum() > 0)

    def as_effects(self, pair: Array) -> Array:
        """From the trimmed arm less the other, to the lower and upper bound on the effect."""
        return namespace(pair).where(self.treated_trimmed, pair, -pair[::-1])

    @property
    def values(self) -> Array:
        """The lower bound, the upper bound, and the share that is trimmed."""
        return namespace(self).append(self.as_effects(self.gaps @ self.shares), self.trim)


def _cuts(trial: Trial, larger: Arm, kept: Array) -> Array:
    xp = namespace(trial)
    total = xp.cumsum((trial.weight * larger.member * trial.seen)[trial.order])
    ends = xp.cumsum(larger.seen)
    # Where a whole number of rows is kept, rounding must not move the cut to the next row.
    slack = total[-1] * max(1e-11, 4 * float(xp.finfo(total.dtype).eps))
    targets = xp.stack([ends - larger.seen + kept - slack, ends - kept + slack])
    places = xp.minimum(xp.searchsorted(total, targets), len(total) - 1)
    return trial.outcome[trial.order][places]


def _beyond_cuts(trial: Trial, cuts: Array) -> Array:
    """How far each outcome is on the kept side of its cut; so ties share what weight is left."""
    xp, distance = namespace(trial), trial.outcome - cuts[:, trial.cell]
    return xp.stack([xp.minimum(distance[0], 0), xp.maximum(distance[1], 0)])


def trim(trial: Trial, cells: int) -> Trimmed:
    """A cell in which the other arm has the higher share is not trimmed."""
    xp = namespace(trial)
    treated, controls = (_arm(trial, x, cells) for x in (trial.treated, 1 - trial.treated))
    first = treated.pooled.rate[0] >= controls.pooled.rate[0]
    larger = Arm(*(xp.where(first, a, b) for a, b in zip(treated, controls, strict=True)))
    smaller = Arm(*(xp.where(first, b, a) for a, b in zip(treated, controls, strict=True)))
    kept = xp.minimum(larger.rows * smaller.rate, larger.seen)
    cuts, weight = _cuts(trial, larger, kept), trial.weight * trial.seen
    beyond = group_sums(weight * larger.member * _beyond_cuts(trial, cuts), trial.cell, cells)
    others = group_sums(weight * smaller.member * trial.outcome, trial.cell, cells)
    means = cuts + _ratio(beyond, kept), _ratio(others, smaller.seen)
    return Trimmed(first, larger, smaller, kept, cuts, *means)


class Influence(NamedTuple):
    """Each row's influence on `Trimmed.values`, in three parts, each of shape (3, rows).

    Attributes:
        trimming: through the trimmed means, and the shares that are trimmed.
        other_mean: through the means of the other arm.
        cell_weights: through the cells' weights.
    """

    trimming: Array
    other_mean: Array
    cell_weights: Array


def trimming_influence(trial: Trial, found: Trimmed) -> Influence:
    """A cell that is not trimmed might have been, so the error of its share counts too."""
    xp, cell, larger, smaller = namespace(trial), trial.cell, found.larger, found.smaller

    def on_log_share_kept(larger: Arm, smaller: Arm, cell: Array | int) -> Array:
        return _log_rate_influence(trial, smaller, cell) - _log_rate_influence(trial, larger, cell)

    reach, shares = (found.cuts - found.kept_means)[:, cell], found.shares[cell]
    own = _ratio(_beyond_cuts(trial, found.cuts), found.kept[cell])
    own = larger.member * trial.seen * (own + _ratio(reach, larger.seen[cell]))
    trimming = shares * (own + reach * on_log_share_kept(larger, smaller, cell))
    on_trim = (found.trim - 1) * on_log_share_kept(larger.pooled, smaller.pooled, 0)

    each = _ratio(smaller.member * trial.seen, smaller.seen.sum())
    other_mean = each * (found.other_means[cell] - trial.outcome)
    cell_weights = each * (found.gaps[:, cell] - (found.gaps @ found.shares)[:, None])
    return Influence(
        xp.vstack([found.as_effects(trimming), on_trim]),
        xp.vstack([found.as_effects(xp.stack([other_mean, other_mean])), 0 * on_trim]),
        xp.vstack([found.as_effects(cell_weights), 0 * on_trim]),
    )


def worst_cases(trial: Trial, limits: tuple[float, float]) -> tuple[Array, Array]:
    """Manski's lower and upper bound, and each row's influence on them."""
    xp, (least, most) = namespace(trial), limits
    against = trial.treated * least + (1 - trial.treated) * most
    filled = xp.where(trial.seen > 0, trial.outcome, xp.stack([against, least + most - against]))
    means, influences = [], []
    for member in (trial.treated, 1 - trial.treated):
        share = member / (member @ trial.weight)
        means.append(filled @ (share * trial.weight))
        influences.append(share * (filled - means[-1][:, None]))
    return means[0] - means[1], influences[0] - influences[1]
