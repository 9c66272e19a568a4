"""Rubin's (1987) rules, for the analyses of several completed tables."""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from jaxsel.exceptions import OptionError, listing
from jaxsel.results import intervals
from jaxsel.results.estimated import Estimated

#: More degrees of freedom than these are as good as infinite.
_MOST_DF = 1e12


class _Analysis(NamedTuple):
    """Each by label."""

    kinds: Mapping[Hashable, str]
    values: Mapping[Hashable, float]
    errors: Mapping[Hashable, float]


def _analysis(result: object) -> _Analysis:
    if isinstance(result, Estimated):
        return _Analysis({**result.kinds}, result.params.to_dict(), result.std_errors.to_dict())  # type: ignore[dict-item]
    pair = result
    if not isinstance(result, list | tuple):
        pair = getattr(result, "params", None), getattr(result, "bse", None)
    try:
        values, errors = (pd.Series(part, dtype=float).to_dict() for part in pair)  # type: ignore[attr-defined]
        if values and values.keys() == errors.keys() and not any(x < 0 for x in errors.values()):
            return _Analysis(dict.fromkeys(values, "derived"), values, errors)
    except (TypeError, ValueError):
        pass
    raise OptionError(
        "pool() takes a list with an analysis of each completed table: a result of jaxsel or of "
        f"statsmodels, or a pair of estimates and standard errors. One is {type(result).__name__}."
    )


def _degrees_of_freedom(share: np.ndarray, count: int, complete: float) -> np.ndarray:
    """Barnard and Rubin (1999). `share` is that of the variance which is between imputations."""
    reciprocal = share**2 / (count - 1)
    if math.isfinite(complete):
        reciprocal += (complete + 3) / ((complete + 1) * complete * (1 - share))
    return 1 / reciprocal


def pool(results: Iterable[object], level: float = 0.95, *, df: float = math.inf) -> pd.DataFrame:
    """Combine the analyses of the tables from `impute`, by Rubin's rules.

    A sigma, nu or ratio is pooled on the log scale, and a rho on the atanh scale.

    Args:
        results: one for each table: results of jaxsel or of statsmodels, or pairs of estimates and
            standard errors.
        level: the confidence level of the intervals.
        df: the degrees of freedom of one analysis, such as rows minus coefficients, for the
            small-sample rule of Barnard and Rubin (1999).

    Returns:
        A row for each parameter, with columns `estimate`, `std_error`, `df`, `p_value`, `lower` and
        `upper`, from the t distribution; `missing_information`, the share of information lost to
        the missing outcomes; and `imputation_error`, the estimate's Monte Carlo error, which falls
        with more imputations.
    """
    intervals.check_level(level)
    if not (isinstance(df, Real) and df > 0):
        raise OptionError(f"df must be a positive number, not {df!r}.")
    analyses = list(map(_analysis, results)) if isinstance(results, Iterable) else []
    if len(analyses) < 2:
        raise OptionError("pool() needs a list of the analyses of two or more completed tables.")
    kinds, count, rows = analyses[0].kinds, len(analyses), {}
    for analysis in analyses:
        if odd := kinds.keys() ^ analysis.kinds.keys():
            raise OptionError(f"Only some of the analyses have {listing(sorted(odd, key=str))}.")
    for label, kind in kinds.items():
        values, errors = np.transpose([(own.values[label], own.errors[label]) for own in analyses])
        centres, spreads = intervals.unbounded(kind, values, errors)
        with np.errstate(all="ignore"):
            between = centres.var(ddof=1)
            total = np.mean(spreads**2) + (1 + 1 / count) * between
            share = (1 + 1 / count) * between / total
            freedom = _degrees_of_freedom(share, count, df)
            estimate = intervals.bounded(kind, centres.mean())
            # What takes an error on the unbounded scale back to the parameter's own.
            slope = 1 / intervals.unbounded(kind, estimate, 1.0)[1]
            t = intervals.wald_z(kind, estimate, slope * np.sqrt(total))
        reach = stdtrit(np.minimum(freedom, _MOST_DF), (1 + level) / 2) * np.sqrt(total)
        rows[label] = {
            "estimate": estimate,
            "std_error": slope * np.sqrt(total),
            "df": freedom,
            "p_value": 2 * stdtr(np.minimum(freedom, _MOST_DF), -np.abs(t)),
            "lower": intervals.bounded(kind, centres.mean() - reach),
            "upper": intervals.bounded(kind, centres.mean() + reach),
            "missing_information": share + (1 - share) * 2 / (freedom + 3),
            "imputation_error": slope * np.sqrt(between / count),
        }
    return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("parameter")
