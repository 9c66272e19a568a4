"""A panel by period, as the two-step estimator sees it, and what its periods cannot estimate."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from jaxsel.data.design import Design
from jaxsel.data.estimable import groupings
from jaxsel.data.expressions import Expression
from jaxsel.data.source import Categories, Source
from jaxsel.data.structure import Label
from jaxsel.exceptions import EstimationError, IdentificationWarning, listing
from jaxsel.latent.panel import PanelData
from jaxsel.mle.panel_two_step import PeriodData, TwoSteps, by_period, perfectly_predicted
from jaxsel.mle.status import Status
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import item, on_host
from jaxsel.problem import Problem, Report
from jaxsel.results.cautions import Caution
from jaxsel.results.cells import value_text

MOST_PERIODS = 500
#: With fewer selected rows, a period's dummy and lambda all but fit them, and leave no residuals.
_FEW_SELECTED = 10


def dummy_label(time: Expression, period: Hashable) -> str:
    return f"outcome[{time.text}={value_text(period)}]"


def periods_with_outcomes(periods: Categories, selected: Array) -> Categories:
    """Of a table. The others add nothing to the second step, and are numbered past the end."""
    used = np.bincount(periods.codes, selected[: len(periods.codes)]) > 0
    numbers = np.where(used, np.cumsum(used) - 1, used.sum())
    levels = tuple(level for level, own in zip(periods.levels, used, strict=True) if own)
    return Categories(numbers[periods.codes], levels)  # type: ignore[arg-type]


def period_problem(
    problem: Problem[PanelData], source: Source, time: Expression, has_intercept: bool
) -> Problem[PeriodData]:
    rows, periods = problem.data.rows, source.categories(time)
    source.require(
        len(periods.levels) <= MOST_PERIODS,
        f"{time.text!r} has {len(periods.levels):,} values, and the two-step estimator, which fits "
        f"a probit to each period, takes at most {MOST_PERIODS}. Check time=, or merge periods",
    )
    if on_host(rows):
        codes, levels = periods_with_outcomes(periods, rows.observed[1])
    else:  # A simulator numbers its periods from one.
        codes, levels = periods.codes, tuple(range(1, len(periods.levels) + 1))
    part, count = rows.layout.coefficient_slices[1], len(levels)
    size, pooled = part.stop - part.start, problem.report
    labels = [*pooled.labels[part]]
    labels += [Label(dummy_label(time, own), "coefficient") for own in (*levels[1:], levels[0])]
    labels += [Label(f"lambda[{value_text(own)}]", "derived") for own in levels]
    to_user = linalg.block_diagonal(
        np.eye(size) if pooled.to_user is None else pooled.to_user[part, part],
        problem.scales[1] * np.eye(2 * count),
    )
    dummies = range(size, size + count - 1)
    first = () if has_intercept else (dummies.stop,)
    order = *range(size), *first, *dummies, *range(size + count, len(labels))
    data, report = by_period(problem.data, codes, count), Report(tuple(labels), to_user, order)
    return replace(problem, family=None, data=data, report=report, levels=levels)  # type: ignore[arg-type, return-value]


class PeriodChecks:
    """The findings of the two steps on a table, in words."""

    def __init__(
        self, design: Design, periods: Categories, problem: Problem[PeriodData], fit: TwoSteps
    ) -> None:
        assert design.structure.panel and design.structure.panel.time
        self.design, self.problem, self.fit = design, problem, fit
        self.time, self.all_periods = design.structure.panel.time.text, periods.levels
        selected = design.equations["outcome"].observed
        self.codes, self.levels = periods_with_outcomes(periods, selected)  # type: ignore[arg-type]
        self.rows, self.exact = problem.data.weighted_rows(), np.asarray(fit.probits.exact)
        self.sizes = np.count_nonzero(self.rows.weight, axis=1)
        self.selected = np.count_nonzero(self.rows.weight * self.rows.observed[1], axis=1)

    def _listed(self, levels: Sequence[Hashable]) -> str:
        texts = [value_text(level) for level in levels]
        more = f" and {len(texts) - 8:,} more" if texts[8:] else ""
        return f"{self.time} {', '.join(texts[:8])}{more}"

    def _named(self, chosen: np.ndarray) -> str:
        return self._listed([self.levels[period] for period in np.flatnonzero(chosen)])

    def refuse_failure(self) -> None:
        collinear = ~np.asarray(self.fit.kept[-len(self.levels) :]) & ~self.exact
        if self.exact.all():
            cause = (
                "in every period, either all rows are selected or selection is predicted "
                f"perfectly. Check that {self.time!r} is the period, and the selection formula."
            )
        elif collinear.any():
            cause = (
                f"in {self._named(collinear)}, the inverse Mills ratio is collinear with the "
                "period's dummy and the outcome's regressors. Give the selection equation a "
                "variable that is not in the outcome equation and that varies within periods, or "
                "leave out periods with hardly any selected rows."
            )
        elif not np.all(self.fit.probits.converged):
            failed = ~np.asarray(self.fit.probits.converged)
            cause = f"the probit of {self._named(failed)} did not converge. Use fewer regressors."
        elif self.fit.status > Status.BOUNDARY:
            cause = "the outcome's regressors are collinear under these weights."
        else:
            return
        raise EstimationError(f"The two-step estimates do not exist: {cause}")

    def _one_sided_periods(self) -> Iterator[str]:
        if empty := [level for level in self.all_periods if level not in self.levels]:
            yield f"No row is selected in {self._listed(empty)}, which has no dummy and no lambda."
        if (full := self.selected == self.sizes).any():
            yield (
                f"Every row is selected in {self._named(full)}, which needs no correction and has "
                "no lambda."
            )

    def _collinear_dummies(self) -> Iterator[str]:
        count = len(self.levels)
        lost = ~np.asarray(self.fit.kept[-2 * count : -count - 1])
        if not lost.any():
            return
        columns = self._period_regressors(np.flatnonzero(lost))
        if not (lost.all() and set(columns) <= self._own_dummies()):
            yield (
                f"There is no dummy for {self._named(np.append(False, lost))}, which would be "
                f"collinear with {listing(columns)}. Their coefficients include effects of "
                "periods, and depend on which dummy is omitted. Do not interpret them."
            )

    def _own_dummies(self) -> set[str]:
        """The outcome's columns that are made of factors and dummies only."""
        own = self.design.equations["outcome"]
        factors = groupings(own.encoding, self.design.frame[own.observed])
        terms = zip(own.encoding.formula.terms, own.encoding.term_places, strict=True)
        places = [k for term, part in terms if set(term) <= factors.keys() for k in part]
        return {own.encoding.columns[place] for place in places}

    def _period_regressors(self, dummies: np.ndarray) -> list[str]:
        """The outcome's regressors that, with other dummies, make up the omitted ones."""
        own, count = self.design.equations["outcome"], len(self.levels)
        white, periods = own.observed_regressors(), np.asarray(self.codes)[own.observed]
        indicators = periods == (np.arange(count)[:, None] + 1) % count
        others = indicators[np.asarray(self.fit.kept[-2 * count : -count])]
        weights = np.linalg.lstsq(np.vstack([white, others]).T, indicators[dummies].T)[0]
        sizes = np.linalg.norm(np.linalg.inv(own.whitening), axis=0)
        shares = np.abs(own.whitening @ weights[: len(white)]).max(axis=1) * sizes
        pairs = zip(own.encoding.columns, shares, strict=True)
        return [name for name, share in pairs if share > 1e-5 and name != "Intercept"]

    def _perfect_predictions(self) -> Iterator[str]:
        settled = np.zeros(len(self.codes), bool)
        mixed = self.selected < self.sizes
        for period in np.flatnonzero(mixed & ~self.exact).tolist():
            found = perfectly_predicted(*item((self.rows, self.fit.probits), period))
            settled[self.codes == period] = found[: self.sizes[period]]
        if settled.any():
            periods = np.isin(np.arange(len(self.levels)), self.codes[settled])
            yield (
                f"In the probit of {self._named(periods)}, selection is predicted perfectly on "
                f"{settled.sum():,} rows, by {self._culprits(settled)}. The selected ones among "
                "them have a Mills ratio of zero, which is its limit."
            )
        if (mixed & self.exact).any():
            yield (
                f"In the probit of {self._named(mixed & self.exact)}, selection is predicted "
                "perfectly on every row, so that period has no lambda and its outcomes are not "
                "corrected. Use fewer regressors, or leave it out."
            )

    def _culprits(self, settled: np.ndarray) -> str:
        """The levels that have just such rows, all selected or all not, in some period."""
        selection, names = self.design.equations["selection"], []
        pulls = settled * (2 * selection.values - 1)
        for factor in groupings(selection.encoding, self.design.frame).values():
            cells = self.codes * len(factor.names) + factor.codes
            sizes = np.bincount(cells)
            pure = np.flatnonzero((sizes > 0) & (np.abs(np.bincount(cells, pulls)) == sizes))
            names += [factor.names[code] for code in np.unique(pure % len(factor.names))]
        return listing(names) if names else "a combination of regressors"

    def limits(self) -> list[Caution]:
        """What `strict=True` refuses."""
        omitted = *self._one_sided_periods(), *self._collinear_dummies()
        return [
            *(Caution("omitted", IdentificationWarning, text) for text in omitted),
            *(Caution("separation", IdentificationWarning, x) for x in self._perfect_predictions()),
        ]

    def _excludes_a_regressor(self, period: int) -> bool:
        rows = item(self.rows, period)
        columns = np.vstack([np.ones_like(rows.weight), rows.designs[1], rows.designs[0]])
        products = linalg.gram(columns, rows.weight * rows.observed[1])  # type: ignore[arg-type]
        return bool(linalg.independent_columns(products)[-len(rows.designs[0]) :].any())

    def weaknesses(self, warned_of_exclusion: bool) -> Iterator[Caution]:
        counts = self.selected
        if self.problem.weight_type == "frequency":
            counts = np.sum(self.rows.weight * self.rows.observed[1], axis=1)
        if (thin := counts < _FEW_SELECTED).any():
            message = (
                f"Fewer than {_FEW_SELECTED} rows are selected in {self._named(thin)}. The "
                "standard errors of its dummy and lambda are too small, and the joint test "
                "rejects too often. Leave such periods out, or use longer ones."
            )
            yield Caution("few_rows", IdentificationWarning, message)
        excludes = map(self._excludes_a_regressor, np.flatnonzero(~self.exact).tolist())
        if not (warned_of_exclusion or any(excludes)):
            message = (
                "Within each period, the selection equation's regressors are collinear with the "
                "outcome's. With no exclusion restriction, identification rests on the assumed "
                "distribution of the errors alone."
            )
            yield Caution("no_exclusion_restriction", IdentificationWarning, message)
