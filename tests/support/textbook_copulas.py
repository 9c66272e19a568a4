"""Copulas as textbooks write them, in mpmath, and a simulator that shares no code with jaxsel."""

from functools import cache

import mpmath as mp
import numpy as np
import pandas as pd
from scipy import stats

THETA = {
    "gaussian": mp.tanh,
    "frank": lambda entry: 6 * mp.sinh(entry),
    "clayton": mp.expm1,
    "gumbel": mp.exp,
    "joe": mp.exp,
    "amh": mp.tanh,
    "fgm": mp.tanh,
}


@cache
def _normal_cdf(x, digits):
    return mp.ncdf(x)


def normal_cdf(x):
    return _normal_cdf(x, mp.mp.dps)


def copula(family, u, v, t):
    if family == "frank":
        return -mp.log1p(mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t
    if family == "clayton":
        return (u**-t + v**-t - 1) ** (-1 / t)
    if family == "gumbel":
        return mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t)))
    if family == "joe":
        a, b = (1 - u) ** t, (1 - v) ** t
        return 1 - (a + b - a * b) ** (1 / t)
    if family == "amh":
        return u * v / (1 - t * (1 - u) * (1 - v))
    return u * v * (1 + t * (1 - u) * (1 - v))


def conditional(family, x, y, t):
    """P(U < u | V = v) and its complement, where x and y are the normal scores of u and v."""
    if family == "gaussian":
        score = (x - t * y) / mp.sqrt(1 - t * t)
        return mp.ncdf(score), mp.ncdf(-score)
    u, v = normal_cdf(x), normal_cdf(y)
    if family == "frank":
        first = mp.expm1(-t * u)
        below = mp.exp(-t * v) * first / (mp.expm1(-t) + first * mp.expm1(-t * v))
    elif family == "clayton":
        below = (copula(family, u, v, t) / v) ** (1 + t)
    elif family == "gumbel":
        whole = copula(family, u, v, t)
        below = whole / v * (mp.log(v) / mp.log(whole)) ** (t - 1)
    elif family == "joe":
        a, b = (1 - u) ** t, (1 - v) ** t
        below = (a + b - a * b) ** (1 / t - 1) * (1 - v) ** (t - 1) * (1 - a)
    elif family == "amh":
        below = u * (1 - t * (1 - u)) / (1 - t * (1 - u) * (1 - v)) ** 2
    else:
        below = u * (1 + t * (1 - u) * (1 - 2 * v))
    return below, 1 - below


def clayton_scores(rng, rows, thetas):
    """Normal scores: a first, and one more for each theta, by the conditional inverse."""
    u = rng.uniform(size=rows)
    others = [
        ((rng.uniform(size=rows) ** (-t / (1 + t)) - 1) * u**-t + 1) ** (-1 / t) for t in thetas
    ]
    return stats.norm.ppf([u, *others])


def clayton_90_data(rows, seed=0):
    """With every latent part. The selection error is mirrored, so the dependence is negative."""
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=(2, rows))
    first, second, third = clayton_scores(rng, rows, [2.0, 1.0])
    s = (0.3 + 0.5 * x + w - first > 0).astype(int)
    treated, untreated = 1 + x + 0.8 * second, 0.5 * x + 0.5 * third
    frame = pd.DataFrame({"x": x, "w": w, "s": s, "treated": treated, "untreated": untreated})
    return frame.assign(
        y=np.where(s, treated, np.nan),
        high=np.where(s, treated > 1, np.nan),
        switched=np.where(s, treated, untreated),
        shifted=treated + 0.7 * s,
        cured=(treated + 0.7 * s > 1.3).astype(int),
    )
