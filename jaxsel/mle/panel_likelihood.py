"""The likelihood of a panel with normal effects in both equations, and its derivatives.

`panel_factors` has the algebra. On a table only that and the normal CDF are compiled, so one pair
of programs serves every formula, shape of panel and number of nodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsel.latent.panel import PanelData
from jaxsel.mle.derivatives import Derivatives
from jaxsel.mle.panel_factors import Factors, factor_expansion, factor_values
from jaxsel.mle.probit_products import Arguments, expand_log_means
from jaxsel.numerics.arrays import Values, namespace, on_host
from jaxsel.numerics.probit_products import CERTAIN, Nodes, Product, log_means
from jaxsel.numerics.segments import Segments

#: A table is taken in batches of whole groups, with about so many pairs of a row and a node.
_BATCH_SIZE = 200_000


class _Rows(NamedTuple):
    """Some rows' selection equation. The offset of one that does not count is `CERTAIN`."""

    segments: Segments
    regressors: Array
    offset: Array


class _State(NamedTuple):
    """In the terms of `Factors`: h on the selected rows, -h on the others, w, e and sum(w^2)."""

    selected: Array
    unselected: Array
    within: Array
    mean: Array
    squares: Array


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some whole groups.

    Attributes:
        groups: their numbers in the panel.
        selected, unselected: their rows. The signs of the latter are reversed.
        means: by group, those of the outcome's regressors and then of the outcome.
        within: the same by selected row, less those means.
    """

    groups: Values
    selected: _Rows
    unselected: _Rows
    means: Array
    within: Array
    nodes: Nodes

    def _state(self, position: Array) -> _State:
        size = len(self.selected.regressors)
        selection, outcome = position[:size], position[size : size + len(self.means) - 1]
        selected, unselected = (
            selection @ own.regressors + own.offset for own in (self.selected, self.unselected)
        )
        within, mean = (own[-1] - outcome @ own[:-1] for own in (self.within, self.means))
        return _State(selected, unselected, within, mean, self.selected.segments.sums(within**2))

    def _varying_parts(self, at: _State, by: Factors) -> tuple[Array, Array, Array]:
        """Of both kinds of index, and the log density. They are linear in the factors.

        So derivatives of the factors, with their own axis in front, give those of the parts.
        """
        own, others = self.selected.segments.groups, self.unselected.segments.groups
        selected = by.selection[..., own] * at.selected + by.within[..., own] * at.within
        selected += (by.selected_mean * at.mean)[..., own]
        density = by.constant + by.within_squares * at.squares + by.mean_square * at.mean**2
        return selected, (by.unselected_mean * at.mean)[..., others], density

    def _integrand(self, at: _State, by: Factors) -> tuple[list[Product], Array]:
        """The chance of the pattern of selection, and the outcomes' log density."""
        selected, shift, density = self._varying_parts(at, by)
        loadings = by.outer_loading, by.inner_loading
        return [
            Product(self.selected.segments, selected, (by.selected_loading,)),
            Product(self.unselected.segments, at.unselected + shift, loadings),
        ], density

    def terms(self, position: Array, by: Factors) -> Array:
        products, density = self._integrand(self._state(position), by)
        return density + log_means(products, self.nodes)

    def _jacobians(self, at: _State, by: Factors, slopes: Factors) -> tuple[list[Arguments], Array]:
        """Of what `_integrand` returns."""
        xp, means, within = namespace(at), self.means[:-1], self.within[:-1]
        own, others = self.selected.segments.groups, self.unselected.segments.groups
        in_spreads = self._varying_parts(at, slopes)
        selected = [
            by.selection[own] * self.selected.regressors,
            -by.within[own] * within - (by.selected_mean * means)[:, own],
            in_spreads[0],
        ]
        unselected = [
            self.unselected.regressors,
            -(by.unselected_mean * means)[:, others],
            in_spreads[1],
        ]
        nothing = xp.zeros((len(selected[0]), len(at.mean)), at.mean.dtype)
        pulls = by.within_squares * self._outcome_sums(at.within) + by.mean_square * at.mean * means
        loadings = [
            xp.vstack([nothing, 0 * means, loading])
            for loading in (slopes.selected_loading, slopes.outer_loading, slopes.inner_loading)
        ]
        return [
            Arguments(xp.vstack(selected), loadings[:1]),
            Arguments(xp.vstack(unselected), loadings[1:]),
        ], xp.vstack([nothing, -2 * pulls, in_spreads[2]])

    def _outcome_sums(self, terms: Array) -> Array:
        """By group, of a term times the outcome's regressors less their means."""
        return self.selected.segments.sums((self.within[:-1] * terms).T).T

    def _bend(
        self, at: _State, factors: tuple[Array, ...], pulls: list[Arguments], weight: Array
    ) -> Array:
        """The Hessian of the log density, plus those of the integral's arguments times `pulls`.

        That is the Hessian of a sum over the factors, each times a function of the coefficients.
        """
        xp, (values, slopes, curvature) = namespace(at), factors
        by, along = Factors(*values), Factors(*slopes.swapaxes(0, 1) * weight)
        means, within, sums = self.means[:-1], self.within[:-1], self.selected.segments.sums
        selected, unselected = pulls
        totals = sums(selected.indices), self.unselected.segments.sums(unselected.indices)
        multipliers = Factors(
            selection=sums(selected.indices * at.selected),
            within=sums(selected.indices * at.within),
            selected_mean=totals[0] * at.mean,
            selected_loading=selected.loadings[0],
            unselected_mean=totals[1] * at.mean,
            outer_loading=unselected.loadings[0],
            inner_loading=unselected.loadings[1],
            constant=xp.ones_like(at.mean),
            within_squares=at.squares,
            mean_square=at.mean**2,
        )
        spreads = xp.tensordot(curvature, xp.stack(multipliers) * weight, 2)

        selection = along.selection @ sums((self.selected.regressors * selected.indices).T)
        by_mean = along.selected_mean * totals[0] + along.unselected_mean * totals[1]
        outcome = (by_mean + 2 * along.mean_square * at.mean) @ means.T
        outcome += along.within @ self._outcome_sums(selected.indices).T
        outcome += 2 * along.within_squares @ self._outcome_sums(at.within).T
        cross = xp.hstack([selection, -outcome])

        precision = (weight * by.within_squares)[self.selected.segments.groups]
        squares = (within * precision) @ within.T + (means * weight * by.mean_square) @ means.T
        coefficients = xp.pad(2 * squares, (len(self.selected.regressors), 0))
        return xp.block([[coefficients, cross.T], [cross, spreads]])

    def expansion(
        self, position: Array, factors: tuple[Array, ...], weight: Array
    ) -> tuple[Array, Array, Array]:
        """Each group's log-likelihood and scores, and the Hessian of their weighted sum."""
        at, by = self._state(position), Factors(*factors[0])
        products, density = self._integrand(at, by)
        jacobians, scores = self._jacobians(at, by, Factors(*factors[1].swapaxes(0, 1)))
        found = expand_log_means(products, jacobians, weight, self.nodes)
        hessian = found.hessian + self._bend(at, factors, found.slopes, weight)
        return density + found.values, scores + found.scores, hessian


def row_kinds(data: PanelData) -> tuple[Array, Array]:
    """Which rows have an outcome, and which count as unselected."""
    rows, counted = data.rows, data.rows.weight > 0
    return counted & rows.observed[1], counted & rows.observed[0] & (rows.sides[0] < 0)


class _Members(NamedTuple):
    """A batch's rows of one kind: their places in the panel, their groups, and which count."""

    places: Values | slice
    groups: Array
    real: Values


def _batch(data: PanelData, groups: Values, members: list[_Members], nodes: Nodes) -> _Batch:
    """From the selected rows and the unselected."""
    xp, rows, sides = namespace(data), data.rows, []
    for sign, (places, own, real) in zip((1, -1), members, strict=True):
        offset = rows.offset(0)
        offset = xp.zeros_like(rows.weight[places]) if offset is None else offset[places]
        offset = xp.where(real & rows.observed[0][places], sign * offset, CERTAIN)
        sides.append(_Rows(Segments(own, len(groups)), sign * rows.designs[0][:, places], offset))

    (places, own, real), sums = members[0], sides[0].segments.sums
    outcome, offset = rows.responses[1][places], rows.offset(1)
    outcome = outcome if offset is None else outcome - offset[places]
    columns = xp.vstack([rows.designs[1][:, places], outcome]) * real
    means = sums(columns.T).T / xp.maximum(sums(xp.asarray(real, columns.dtype)), 1)
    return _Batch(groups, sides[0], sides[1], means, columns - means[:, own] * real, nodes)


def _table_batches(data: PanelData, nodes: Nodes) -> list[_Batch]:
    """The groups with both kinds of row come last. The others need no inner nodes."""
    kinds, count = row_kinds(data), len(data.weight)
    selected, unselected = (np.bincount(data.groups[own], minlength=count) for own in kinds)
    mixed = (selected > 0) & (unselected > 0)
    order = np.argsort(mixed, kind="stable")
    # A group's gradients at its nodes take about as much room as so many rows.
    gradients = sum(map(len, data.rows.designs)) // 4
    work = nodes.outer * (selected + (unselected + gradients) * np.where(mixed, nodes.inner, 1))
    cuts = np.diff(np.cumsum(work[order]) // _BATCH_SIZE) + np.diff(mixed[order])
    starts = np.r_[0, 1 + np.flatnonzero(cuts), count]

    ranks, sides = np.argsort(order)[data.groups], []
    for kind in kinds:
        places = np.flatnonzero(kind)[np.argsort(ranks[kind], kind="stable")]
        sides.append(np.split(places, np.searchsorted(ranks[places], starts[1:-1])))
    batches = []
    for first, last, *parts in zip(starts, starts[1:], *sides, strict=False):
        members = [_Members(x, ranks[x] - first, np.ones(len(x), bool)) for x in parts]
        own = nodes if mixed[order[first]] else Nodes(nodes.outer, 1)
        batches.append(_batch(data, order[first:last], members, own))
    return batches


class GroupLikelihood:
    """A panel's log-likelihood at some number of nodes, as `RowLikelihood` is for rows."""

    def __init__(self, data: PanelData, nodes: Nodes) -> None:
        xp, kinds, self.weight = namespace(data), row_kinds(data), data.weight
        self.counts = data.by_group(kinds[0])
        self.count_of_group = xp.arange(len(self.counts))
        if on_host(data):
            self.counts, self.count_of_group = xp.unique(self.counts, return_inverse=True)
            self.batches = _table_batches(data, nodes)
        else:
            # Which rows are selected is not known yet, so every row stands on both sides.
            members = [_Members(slice(None), data.groups, kind) for kind in kinds]
            self.batches = [_batch(data, self.count_of_group, members, nodes)]

    def _in_order(self, parts: list[Array]) -> Array:
        """From results by batch, with groups along the last axis."""
        if not on_host(parts):
            return parts[0]
        order = np.argsort(np.concatenate([batch.groups for batch in self.batches]))
        return np.concatenate(parts, axis=-1)[..., order]  # type: ignore[return-value]

    def terms(self, position: Array) -> Array:
        """Each group's unweighted log-likelihood."""
        factors = factor_values(position, self.counts)
        return self._in_order(
            [
                batch.terms(position, Factors(*factors[:, self.count_of_group[batch.groups]]))
                for batch in self.batches
            ]
        )

    def value(self, position: Array) -> Array:
        return self.terms(position) @ self.weight

    def _expansion(self, position: Array) -> tuple[Array, Array, Array]:
        factors, terms, scores = factor_expansion(position, self.counts), [], []
        hessian = namespace(position).zeros((), position.dtype)
        for batch in self.batches:
            own = tuple(part[..., self.count_of_group[batch.groups]] for part in factors)
            found = batch.expansion(position, own, self.weight[batch.groups])
            terms.append(found[0])
            scores.append(found[1])
            hessian = hessian + found[2]
        return self._in_order(terms), self._in_order(scores), hessian

    def derivatives(self, position: Array) -> Derivatives:
        terms, scores, hessian = self._expansion(position)
        return Derivatives(terms @ self.weight, scores @ self.weight, hessian)

    def scores(self, position: Array) -> Array:
        """Each group's unweighted gradient, of shape (parameters, groups)."""
        return self._expansion(position)[1]
