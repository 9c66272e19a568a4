"""A third estimate of the wage models' marginal likelihoods: importance sampling, with no chain.

It takes nothing from jaxsel but the data: `python wage_importance.py`. The likelihood and the
prior are the paper's, with its penalty matrix for each function. The covariance and the smoothness
variances are drawn from a t law, adapted in pilot rounds. Given those, the coefficients and
functions would be normal but for the women who do not work. They are drawn from the normal law that
results when those women's log probabilities are expanded to second order, and the weights correct
for that.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

OTHERS = ["kidslt6", "kidsge6", "nwinc", "motheduc", "fatheduc", "huseduc"]
#: By model: the wage equation's linear and smooth covariates, and those of the other two.
MODELS = {
    "semiparametric": (([], ["educ", "exper"]), (OTHERS, ["age", "exper"])),
    "smooth_education": ((["exper"], ["educ"]), ([*OTHERS, "age", "exper"], [])),
    "linear": ((["educ", "exper"], []), ([*OTHERS, "age", "exper"], [])),
    "quadratic": ((["educ", "exper", "expersq"], []), ([*OTHERS, "age", "exper", "expersq"], [])),
}
COEFFICIENT_VARIANCE, FIRST_VARIANCE = 5.0, 100.0
SMOOTHNESS, COVARIANCE = stats.invgamma(3, scale=0.02), stats.invwishart(7, 1.2 * np.eye(3))
BELOW = np.tril_indices(3, -1)


class Term(NamedTuple):
    """Where a function's free values lie among the coefficients, its K, and the log of det K."""

    place: slice
    penalty: np.ndarray
    log_determinant: float


def _term(points: np.ndarray, start: int) -> Term:
    """Equations (2.10) and (2.11)."""
    h = np.diff(points)
    operator = np.eye(len(h)) - np.diag(1 + h[1:] / h[:-1], -1) + np.diag(h[2:] / h[1:-1], -2)
    variances = np.append(FIRST_VARIANCE, h[1:])
    penalty = (operator.T / variances) @ operator
    return Term(slice(start, start + len(h)), penalty, -np.log(variances).sum())


class WageModel:
    """The equations are wage, educ and hours. `outer` holds the parameters that are not in a mean:
    the logs of the diagonal of the covariance's Cholesky factor, the rest of it, and the log
    smoothness variances."""

    def __init__(self, data: pd.DataFrame, name: str) -> None:
        data = data.assign(nwinc=data.nwifeinc / 10)
        works = (data.hours > 0).to_numpy()
        wage, others = MODELS[name]
        columns: list[np.ndarray] = []
        equations: list[int] = []
        self.terms = []
        for j, (linear, smooth) in enumerate([wage, others, others]):
            columns += [np.ones(len(data)), *data[linear].to_numpy(float).T]
            for covariate in smooth:
                x = data[covariate].to_numpy(float)
                points = np.unique(x[works] if j == 0 else x)
                self.terms.append(_term(points, len(columns)))
                columns += list(points[1:, None] == x)
            equations += [j] * (len(columns) - len(equations))
        self.equation, design = np.array(equations), np.array(columns, float)
        self.members = np.arange(3)[:, None] == self.equation
        responses = np.array([data.lwage, data.educ, np.sqrt(data.hours)])
        self.x, self.y = design[:, works], responses[:, works]
        self.idle_x, self.idle_educ = design[:, ~works], responses[1, ~works]
        self.products, self.idle_products = self.x @ self.x.T, self.idle_x @ self.idle_x.T
        self.expand_at(np.zeros(len(self.idle_educ)))

    def expand_at(self, margins: np.ndarray) -> None:
        """Take log Phi(m) as `linear` m - `bend` m^2 / 2, near these m of the idle women."""
        mills = np.exp(stats.norm.logpdf(margins) - special.log_ndtr(margins))
        self.bend = mills * (mills + margins)
        self.linear = mills + self.bend * margins
        self.bent_products = (self.idle_x * self.bend) @ self.idle_x.T

    def weighted_draw(self, outer: np.ndarray, noise: np.ndarray) -> tuple[float, np.ndarray]:
        """Coefficients made from standard normal noise: their log weight, and the idle women's m.

        The weight is the joint density of the data and all parameters, over that of this draw.
        """
        root = np.diag(np.exp(outer[:3]))
        root[BELOW] = outer[3:6]
        omega, smoothness = root @ root.T, np.exp(outer[6:])
        total = COVARIANCE.logpdf(omega) + np.log(8) + outer[:3] @ [4, 3, 2]
        total += SMOOTHNESS.logpdf(smoothness).sum() + outer[6:].sum()

        prior = np.eye(len(noise)) / COEFFICIENT_VARIANCE
        log_determinant = -len(noise) * np.log(COEFFICIENT_VARIANCE)
        for term, variance in zip(self.terms, smoothness, strict=True):
            prior[term.place, term.place] = term.penalty / variance
            rescaling = len(term.penalty) * np.log(COEFFICIENT_VARIANCE / variance)
            log_determinant += term.log_determinant + rescaling

        # Given her education, a woman is idle with probability Phi(m), m = known + loading x'b.
        slope = omega[1, 2] / omega[1, 1]
        spread = np.sqrt(omega[2, 2] - slope * omega[1, 2])
        known = -slope * self.idle_educ / spread
        loading = np.array([0, slope, -1])[self.equation] / spread
        inverse, educ = np.linalg.inv(omega), self.members[1]
        precision = prior + self.products * inverse[self.equation][:, self.equation]
        precision += self.idle_products * np.outer(educ, educ / omega[1, 1])
        precision += self.bent_products * np.outer(loading, loading)
        shift = np.sum(self.x * (inverse @ self.y)[self.equation], axis=1)
        shift += educ * (self.idle_x @ self.idle_educ) / omega[1, 1]
        shift += loading * (self.idle_x @ (self.linear - self.bend * known))
        factor = linalg.cholesky(precision)
        centred = linalg.solve_triangular(factor, shift, trans="T")
        b = linalg.solve_triangular(factor, centred + noise)
        total += (log_determinant - b @ prior @ b + noise @ noise) / 2 - np.log(
            np.diag(factor)
        ).sum()

        errors = linalg.solve_triangular(root, self.y - (self.members * b) @ self.x, lower=True)
        total -= (np.sum(errors**2) + errors.size * np.log(2 * np.pi)) / 2
        total -= errors.shape[1] * outer[:3].sum()
        squares = (self.idle_educ - (educ * b) @ self.idle_x) ** 2 / omega[1, 1]
        total -= np.sum(squares + np.log(2 * np.pi * omega[1, 1])) / 2
        margins = known + (loading * b) @ self.idle_x
        return total + special.log_ndtr(margins).sum(), margins


def _laplace(model: WageModel) -> tuple[np.ndarray, np.ndarray]:
    """A first centre and covariance for `outer`."""
    none = np.zeros(len(model.equation))
    outer = np.array([*np.log([0.7, 1.7, 25]), 0, 0, 0, *[np.log(0.01)] * len(model.terms)])
    for _ in range(5):
        model.expand_at(model.weighted_draw(outer, none)[1])

    def depth(at: np.ndarray) -> float:
        return -model.weighted_draw(at, none)[0]

    top = optimize.minimize(depth, outer, tol=0.05).x
    model.expand_at(model.weighted_draw(top, none)[1])
    hessian = optimize.approx_fprime(top, optimize.approx_fprime, 1e-2, depth, 1e-2)
    return top, np.linalg.inv((hessian + hessian.T) / 2)


def log_marginal_likelihood(
    data: pd.DataFrame, name: str, draws: int = 10_000, seed: int = 0
) -> tuple[float, float]:
    """The estimate and its standard error. The pilot rounds play no part in either."""
    model, generator = WageModel(data, name), np.random.default_rng(seed)
    centre, spread = _laplace(model)
    for count in (1000, 2000, draws):
        proposal = stats.multivariate_t(centre, spread, df=10, seed=generator)
        outer = proposal.rvs(count)
        noise = generator.normal(size=(count, len(model.equation)))
        logs = [model.weighted_draw(*own)[0] for own in zip(outer, noise, strict=True)]
        logs = np.array(logs) - proposal.logpdf(outer)
        shares = special.softmax(logs)
        centre, spread = shares @ outer, np.cov(outer.T, aweights=shares)
    error = np.sqrt(shares @ shares - 1 / draws)
    return float(special.logsumexp(logs) - np.log(draws)), float(error)


if __name__ == "__main__":
    from jaxsel.datasets import mroz

    for name in MODELS:
        print("{}: {:.3f} ({:.3f})".format(name, *log_marginal_likelihood(mroz(), name)))
