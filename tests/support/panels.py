"""A simulated panel, and Wooldridge's (1995) estimator written without jaxsel."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.stats import norm
from statsmodels.tools.numdiff import approx_fprime

import jaxsel as js

FORMULAS = "y ~ x + z", "s ~ x + z + w"


def simulated_panel(groups=300, periods=4, seed=0):
    """Unbalanced and shuffled. Both effects are correlated with x; z is constant in a group."""
    rng = np.random.default_rng(seed)
    group, period = np.divmod(np.arange(groups * periods), periods)
    z, level, first, second = rng.normal(size=(4, groups))[:, group]
    own, w, u, v = rng.normal(size=(4, len(group)))
    x = own + level
    s = 0.4 + 0.5 * x + w + 0.3 * level + 0.7 * first + u > 0
    y = 1 + x + 0.5 * z + 0.6 * level + 0.3 * first + 0.5 * second + 0.6 * u + 0.8 * v
    columns = {"id": group, "year": 2001 + period, "s": 1 * s, "y": np.where(s, y, np.nan)}
    table = pd.DataFrame(columns | {"x": x, "z": z, "w": w})
    return table.sample(frac=0.85, random_state=seed).reset_index(drop=True)


def panel_model(data, formulas=FORMULAS, **options):
    options = {"group": "id", "time": "year", "means": ["x"]} | options
    return js.PanelHeckman(*formulas, data, **options)


def two_steps_by_hand(data, selection=("x", "z", "w"), certain=None, cluster="id"):
    """Estimates and their covariance, from a numerical Jacobian of all the moments.

    `certain` rows are in no probit, and have no Mills ratio.
    """
    data = data.assign(Intercept=1.0, **{"mean(x)": data.groupby("id").x.transform("mean")})
    uncertain = np.ones(len(data), bool) if certain is None else ~np.asarray(certain)
    s, y = data.s.to_numpy(), data.y.fillna(0).to_numpy()
    w = data[["Intercept", *selection, "mean(x)"]].to_numpy()
    x = data[["Intercept", "x", "z", "mean(x)"]].add_prefix("outcome[").add_suffix("]")
    for year in sorted(set(data.year[s == 1]))[1:]:
        x[f"outcome[year={year}]"] = 1.0 * (data.year == year)
    years = sorted(set(data.year[uncertain]))
    within = np.column_stack([uncertain & (data.year == year) for year in years])

    def errors_and_design(probits):
        index = np.sum(within * (w @ probits.reshape(len(years), -1).T), axis=1)
        errors = (2 * s - 1) * norm.pdf(index) / norm.cdf((2 * s - 1) * index)
        return within * errors[:, None], np.hstack([x, within * errors[:, None]])

    probits = np.concatenate([sm.Probit(s[own], w[own]).fit(disp=0).params for own in within.T])
    slopes = sm.OLS(y[s == 1], errors_and_design(probits)[1][s == 1]).fit().params

    def moments(point):
        errors, design = errors_and_design(point[: len(probits)])
        scores = (errors[:, :, None] * w[:, None]).reshape(len(w), -1)
        return np.hstack([scores, design * (s * (y - design @ point[len(probits) :]))[:, None]])

    point = np.append(probits, slopes)
    jacobian = approx_fprime(point, lambda at: moments(at).sum(axis=0), centered=True)
    totals = pd.DataFrame(moments(point)).groupby(data[cluster].to_numpy()).sum().to_numpy()
    influence = np.linalg.solve(jacobian, totals.T)[len(probits) :]
    labels = [*x, *(f"lambda[{year}]" for year in years)]
    return pd.Series(slopes, labels), influence @ influence.T
