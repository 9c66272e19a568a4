"""Performance measures and their Monte Carlo errors (Morris, White and Crowther, 2019).

A replication *failed* if its estimator did not converge; it is counted, never redrawn, and left
out. Every other is *used*, boundary cases included. Each measure then takes the used replications
in which what it needs is finite, and reports their number beside it.
"""

import math

import numpy as np

_NONE = (math.nan, math.nan, 0)
Measure = tuple[float, float, int]


def _mean(values: np.ndarray) -> Measure:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return (float(values[0]), math.nan, 1) if len(values) else _NONE
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values))), len(values)


def _root_mean(squares: np.ndarray) -> Measure:
    mean, error, count = _mean(squares)
    return math.sqrt(mean), error / (2 * math.sqrt(mean)) if mean > 0 else math.nan, count


def _spread(values: np.ndarray) -> Measure:
    """The standard deviation, with an error that does not assume normality."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return _NONE
    return _root_mean((values - values.mean()) ** 2 * len(values) / (len(values) - 1))


def _share(hits: np.ndarray, known: np.ndarray) -> Measure:
    count = int(known.sum())
    share = float(hits[known].mean()) if count else math.nan
    return (share, math.sqrt(share * (1 - share) / count), count) if count else _NONE


def measure(
    columns: dict[str, np.ndarray], truth: float, null: bool | None, test_level: float
) -> dict[str, float]:
    """All measures of one quantity over the used replications.

    `null` says whether the hypothesis behind `p_value` holds; None if that is not known.
    """
    estimate, lower, upper, p = (columns[k] for k in ("estimate", "lower", "upper", "p_value"))
    known = math.isfinite(truth)
    with np.errstate(all="ignore"):
        rejection = _share(p < test_level, np.isfinite(p))
        found = {
            "mean": _mean(estimate),
            "bias": _mean(estimate - truth),
            "empirical_se": _spread(estimate),
            "model_se": _root_mean(columns["std_error"] ** 2),
            "mse": _mean((estimate - truth) ** 2),
            "coverage": _share((lower <= truth) & (truth <= upper), known & ~np.isnan(lower)),
            "rejection": rejection,
            "size": rejection if null else _NONE,
            "power": rejection if null is False else _NONE,
            "inefficiency": _mean(columns["inefficiency"]),
        }
    suffixes = ("", "_mcse", "_count")
    return {
        name + s: v for name, three in found.items() for s, v in zip(suffixes, three, strict=True)
    }
