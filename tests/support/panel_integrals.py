"""A panel's likelihood by brute force: a fine grid over both effects, written without jaxsel."""

import numpy as np
from scipy.special import log_ndtr, logsumexp
from scipy.stats import multivariate_normal, norm

SPREADS = ["sigma_effect[selection]", "sigma_effect[outcome]", "sigma", "rho_effects", "rho"]


def group_log_likelihood(index, residual, selected, spreads, points=161):
    """From each row's selection index and outcome residual, without the effects."""
    first, second, sigma, rho_effects, rho = spreads
    cross = rho_effects * first * second
    effects = multivariate_normal(cov=[[first**2, cross], [cross, second**2]])

    def log_integrand(a, c):
        error = (residual[selected, None, None] - c) / sigma
        chance = log_ndtr((index[selected, None, None] + a + rho * error) / np.sqrt(1 - rho**2))
        total = (chance + norm.logpdf(error) - np.log(sigma)).sum(axis=0)
        total = total + log_ndtr(-index[~selected, None, None] - a).sum(axis=0)
        return total + effects.logpdf(np.stack(np.broadcast_arrays(a, c), axis=-1))

    def span(grid, matters):
        step = grid[1] - grid[0]
        return np.linspace(grid[matters].min() - step, grid[matters].max() + step, points)

    a, c = (scale * np.linspace(-9, 9, 91) for scale in (first, second))
    rough = log_integrand(a[:, None], c)
    matters = rough > rough.max() - 30
    a, c = span(a, matters.any(axis=1)), span(c, matters.any(axis=0))
    return logsumexp(log_integrand(a[:, None], c)) + np.log((a[1] - a[0]) * (c[1] - c[0]))


def log_likelihoods(params, data, points=161):
    """By `id`, for a table with columns `s` and `y`, at labelled parameters."""
    data = data.assign(Intercept=1.0)

    def index(equation):
        own = params[params.index.str.startswith(f"{equation}[")]
        return sum(value * data[label[len(equation) + 1 : -1]] for label, value in own.items())

    rows = data.assign(index=index("selection"), residual=data.y - index("outcome"))
    columns = [(own["index"], own.residual, own.s == 1) for _, own in rows.groupby("id")]
    spreads = params[SPREADS].to_numpy()
    return np.array([group_log_likelihood(*map(np.asarray, x), spreads, points) for x in columns])
