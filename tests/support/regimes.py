"""Data with regimes, and their two-step estimator in plain NumPy and statsmodels.

`regime_estimates.csv` is of the Mroz data, with part-time work under 1,500 hours. Its logit is
that of statsmodels and of R's nnet. The second steps are from separate Python and R programs for
the estimators of Stata's selmlog, with errors from the stacked moments; for dmf1 the outcome's
coefficients also equal those of R switchSelection 2.0.0.
"""

from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri, ndtri_exp, softmax
from scipy.stats import norm

import jaxsel as js

STORED = pd.read_csv(Path(__file__).parents[1] / "stored/regime_estimates.csv", index_col=[0, 1])
OUTCOME, SELECTION = "y ~ x", "s ~ x + w + z"
REGIMES = (1, 2, 3)


def mroz_model(**options):
    data = js.datasets.mroz()
    data["status"] = 1 * (data.hours > 0) + (data.hours >= 1500)
    selection = "status ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
    return js.MultinomialSelection("lwage ~ educ + exper + expersq", selection, data, **options)


def simulated(rows=600, seed=0):
    """Four alternatives, of which the first has no outcome."""
    rng = np.random.default_rng(seed)
    x, w, z, noise = rng.normal(size=(4, rows))
    shocks = rng.gumbel(size=(4, rows))
    s = np.argmax(np.array([0 * x, x / 2 + w, z - x / 2, -w - z]) + shocks, axis=0)
    y = np.where(s > 0, s / 2 + s * x / 4 + shocks[s, np.arange(rows)] / 2 + noise, np.nan)
    groups = {"g": rng.choice(list("abc"), rows), "id": rng.integers(40, size=rows)}
    return pd.DataFrame({"y": y, "s": s, "x": x, "w": w, "z": z, **groups})


def regime_model(data, outcome=OUTCOME, selection=SELECTION, **options):
    return js.MultinomialSelection(outcome, selection, data, **options)


@lru_cache(1)
def expected_maximum(packed):
    """M(P) of an array's bytes, by the trapezoid rule in log(t)."""
    t = np.exp(np.arange(-30, 4, 0.4))
    return 0.4 * ndtri_exp(-np.frombuffer(packed)[:, None] * t) @ (t * np.exp(-t))


def terms(correction, chances, choice, regime):
    """The columns of a regime's correction, on rows that made any choice."""
    if correction == "lee":
        density, own = norm.pdf(ndtri(chances[:, regime])), chances[:, regime]
        return np.where(choice == regime, -density / own, density / (1 - own))[:, None]
    own = -np.log(chances)
    if correction == "dmf2":
        own = expected_maximum(chances.tobytes()).reshape(chances.shape)
    chosen = choice[:, None] == np.arange(chances.shape[1])
    means = np.where(chosen, own, own * chances / (chances - 1))
    if correction == "dmf":
        return np.delete(means - means[:, [regime]], regime, axis=1)
    return means[:, :0] if correction == "none" else means


class Textbook:
    """The estimates for `simulated` data, and each row's moments, by label."""

    def __init__(self, data, correction):
        from statsmodels.discrete.discrete_model import MNLogit

        self.correction, self.choice = correction, data.s.to_numpy()
        self.y = data.y.fillna(0).to_numpy()
        self.w = np.column_stack([np.ones(len(data)), data.x, data.w, data.z])
        self.logit = MNLogit(self.choice, self.w).fit(disp=False, tol=1e-12)
        self.labels = [f"selection[{j},{x}]" for j in REGIMES for x in ("Intercept", *"xwz")]
        values, designs = [self.logit.params.T.ravel()], self.designs(self.logit.predict())
        for k in REGIMES:
            own = self.choice == k
            values.append(np.linalg.lstsq(designs[k][own], self.y[own])[0])
            shown = {"lee": [k], "dmf": np.delete(range(4), k), "none": []}.get(
                correction, range(4)
            )
            self.labels += [f"outcome[{k},Intercept]", f"outcome[{k},x]"]
            self.labels += [f"lambda[{k},{i}]" for i in shown]
        self.pairs = [(j, k) for j in REGIMES for k in REGIMES if j != k]
        gains = self.gains(designs, values[1:])
        values.append([gains[j, k][self.choice == j].mean() for j, k in self.pairs])
        self.labels += [f"att_{j}_vs_{k}" for j, k in self.pairs]
        self.ends, self.values = np.cumsum(list(map(len, values))), np.concatenate(values)

    def designs(self, chances):
        own = {k: terms(self.correction, chances, self.choice, k) for k in REGIMES}
        return {k: np.column_stack([self.w[:, :2], own[k]]) for k in REGIMES}

    def gains(self, designs, steps):
        return {
            (j, k): designs[j] @ steps[j - 1] - designs[k] @ steps[k - 1] for j, k in self.pairs
        }

    def moments(self, values):
        logit, *steps, effects = np.split(values, self.ends[:-1])
        chances = softmax(self.w @ np.vstack([np.zeros(4), logit.reshape(3, 4)]).T, axis=1)
        designs, chosen = self.designs(chances), self.choice[:, None] == np.arange(4)
        columns = [self.w * (chosen - chances)[:, [j]] for j in REGIMES]
        for k, step in zip(REGIMES, steps, strict=True):
            columns.append(designs[k] * (chosen[:, k] * (self.y - designs[k] @ step))[:, None])
        gains = self.gains(designs, steps)
        for (j, k), effect in zip(self.pairs, effects, strict=True):
            columns.append(chosen[:, j] * (gains[j, k] - effect))
        return np.column_stack(columns)

    def influence(self):
        """Of each row, with the Jacobian by central differences."""
        steps = 1e-5 * np.eye(len(self.values))
        slopes = [(self.moments(self.values + h) - self.moments(self.values - h)) for h in steps]
        jacobian = np.sum(slopes, axis=1).T / 2e-5
        return pd.DataFrame(
            -np.linalg.solve(jacobian, self.moments(self.values).T).T, columns=self.labels
        )
