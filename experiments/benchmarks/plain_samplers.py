"""Two of the papers' samplers, written plainly in NumPy and SciPy, as baselines.

Both vectorise over rows wherever the algorithm allows, and keep nothing between sweeps that a
straightforward implementation would not.
"""

import numpy as np
from scipy import linalg, special, stats

Array = np.ndarray


def _normal_above(rng: np.random.Generator, lower: Array) -> Array:
    return -special.ndtri_exp(special.log_ndtr(-lower) + np.log(rng.random(len(lower))))


def _from_precision(rng: np.random.Generator, precision: Array, shift: Array) -> Array:
    factor = np.linalg.cholesky(precision)
    noise = np.linalg.solve(factor, shift) + rng.standard_normal(len(shift))
    return np.linalg.solve(factor.T, noise)


class PolyaUrn:
    """van Hasselt's Algorithm 5, with remixing and a prior on alpha. Selection is equation 0."""

    def __init__(self, designs: list[Array], y: Array, scale: Array, seed: int) -> None:
        self.rng, self.designs, self.selected = np.random.default_rng(seed), designs, ~np.isnan(y)
        self.scale, self.df, self.spread = scale, 4.0, 2.0
        self.latent = np.column_stack([2.0 * self.selected - 1, np.nan_to_num(y)])
        self.coefficients = [np.zeros(x.shape[1]) for x in designs]
        self.labels = np.zeros(len(y), int)
        self.means, self.matrices, self.factor, self.alpha = (
            np.zeros((1, 2)),
            scale[None],
            1.0,
            0.25,
        )

    def _index(self) -> Array:
        return np.column_stack(
            [x @ b for x, b in zip(self.designs, self.coefficients, strict=True)]
        )

    def _component(self, errors: Array) -> tuple[Array, Array]:
        count, mean = len(errors), errors.mean(axis=0)
        shrink = 1 / (1 + self.spread * count)
        scatter = (errors - mean).T @ (errors - mean) + count * shrink * np.outer(mean, mean)
        matrix = stats.invwishart.rvs(
            self.df + count, self.scale + scatter / self.factor, random_state=self.rng
        )
        covariance = self.spread * self.factor * shrink * matrix
        return self.rng.multivariate_normal((1 - shrink) * mean, covariance), matrix

    def _regression(self) -> None:
        precisions = np.linalg.inv(self.factor * self.matrices)[self.labels]
        pulls = np.einsum("nij,nj->ni", precisions, self.latent - self.means[self.labels])
        x = self.designs
        blocks = [[(x[j].T * precisions[:, j, k]) @ x[k] for k in (0, 1)] for j in (0, 1)]
        shift = np.concatenate([pulls[:, j] @ x[j] for j in (0, 1)])
        drawn = _from_precision(self.rng, np.block(blocks) + np.eye(len(shift)) / 100, shift)
        self.coefficients = np.split(drawn, [x[0].shape[1]])

        centre, matrix = (
            self._index() + self.means[self.labels],
            self.factor * self.matrices[self.labels],
        )
        slope = self.selected * matrix[:, 0, 1] / matrix[:, 1, 1]
        mean = centre[:, 0] + slope * (self.latent[:, 1] - centre[:, 1])
        sd, sign = np.sqrt(matrix[:, 0, 0] - slope * matrix[:, 0, 1]), 2.0 * self.selected - 1
        self.latent[:, 0] = mean + sign * sd * _normal_above(self.rng, -sign * mean / sd)
        slope = matrix[:, 0, 1] / matrix[:, 0, 0]
        outcome = centre[:, 1] + slope * (self.latent[:, 0] - centre[:, 0])
        outcome += np.sqrt(matrix[:, 1, 1] - slope * matrix[:, 0, 1]) * self.rng.standard_normal(
            len(sd)
        )
        self.latent[:, 1] = np.where(self.selected, self.latent[:, 1], outcome)

    def _urn(self, errors: Array) -> None:
        base = self.factor * (1 + self.spread) * self.scale / (self.df - 1)
        fresh = self.alpha * stats.multivariate_t.pdf(errors, shape=base, df=self.df - 1)
        pairs = zip(self.means, self.matrices, strict=True)
        table = np.column_stack(
            [stats.multivariate_normal.pdf(errors, m, self.factor * s) for m, s in pairs]
        )
        counts, u = np.bincount(self.labels).astype(float), self.rng.random(len(errors))
        for row in range(len(errors)):
            counts[self.labels[row]] -= 1
            running = np.cumsum(counts * table[row])
            label = np.searchsorted(running, u[row] * (running[-1] + fresh[row]))
            if label == len(counts):
                mean, matrix = self._component(errors[row : row + 1])
                column = stats.multivariate_normal.pdf(errors, mean, self.factor * matrix)
                table, counts = np.column_stack([table, column]), np.append(counts, 0)
            counts[label] += 1
            self.labels[row] = label
        self.labels = np.unique(self.labels, return_inverse=True)[1]

    def sweep(self) -> list[float]:
        """The outcome's slope, the correlation, and the number of components."""
        self._regression()
        errors = self.latent - self._index()
        self._urn(errors)
        rows, count = len(errors), self.labels.max() + 1
        drawn = [self._component(errors[self.labels == label]) for label in range(count)]
        self.means, self.matrices = map(np.array, zip(*drawn, strict=True))
        gaps, inverses = errors - self.means[self.labels], np.linalg.inv(self.matrices)
        squares = np.einsum("ni,nij,nj", gaps, inverses[self.labels], gaps)
        squares += np.einsum("ki,kij,kj", self.means, inverses, self.means) / self.spread
        self.factor = (1 + squares / 2) / self.rng.gamma(2 + rows + count)
        rate = 4 - np.log(self.rng.beta(self.alpha + 1, rows))
        self.alpha = (
            self.rng.gamma(count + (self.rng.random() * (count + rows * rate) < count)) / rate
        )

        weights = np.bincount(self.labels) / rows
        centred = self.means - weights @ self.means
        overall = (
            self.factor * np.tensordot(weights, self.matrices, 1) + (centred.T * weights) @ centred
        )
        return [
            self.coefficients[1][1],
            overall[0, 1] / np.sqrt(overall[0, 0] * overall[1, 1]),
            count,
        ]


class OneFunctionAtATime:
    """Algorithm 1 of Chib, Greenberg and Jeliazkov, under the prior of their Table 3.

    Equation 0 is observed where equation 2, which is censored at zero, is positive.
    """

    def __init__(
        self, y: Array, designs: list[Array], covariates: list[list[Array]], seed: int
    ) -> None:
        self.rng, self.y, self.designs = np.random.default_rng(seed), np.nan_to_num(y), designs
        self.selected, self.omega = y[:, 2] > 0, np.diag(np.nanvar(y, axis=0))
        self.coefficients = [np.zeros(x.shape[1]) for x in designs]
        self.smooth, self.terms = np.zeros_like(y), []
        for j, own in enumerate(covariates):
            rows = np.flatnonzero(self.selected | (j > 0))
            for x in own:
                points, levels = np.unique(x[rows], return_inverse=True)
                h = np.diff(points)
                operator = (
                    np.eye(len(h)) - np.diag(1 + h[1:] / h[:-1], -1) + np.diag(h[2:] / h[1:-1], -2)
                )
                penalty = (operator.T / [100.0, *h[1:]]) @ operator
                bands = np.array([np.pad(np.diagonal(penalty, k), (k, 0)) for k in (2, 1, 0)])
                self.terms.append(
                    {
                        "j": j,
                        "rows": rows,
                        "levels": levels,
                        "bands": bands,
                        "g": 0 * points,
                        "v": 0.01,
                    }
                )

    def _errors(self) -> Array:
        pairs = zip(self.designs, self.coefficients, strict=True)
        return self.y - self.smooth - np.column_stack([x @ b for x, b in pairs])

    def _covariance(self, errors: Array) -> None:
        seen, prior = errors[self.selected], 1.2 * np.eye(3)
        lower = prior[1:, 1:] + errors[:, 1:].T @ errors[:, 1:]
        lower = stats.invwishart.rvs(7 - 1 + len(errors), lower, random_state=self.rng)
        r = prior + seen.T @ seen
        left = (r[0, 0] - r[0, 1:] @ np.linalg.solve(r[1:, 1:], r[1:, 0])) / self.rng.chisquare(
            7 + len(seen)
        )
        slopes = _from_precision(self.rng, r[1:, 1:] / left, r[1:, 0] / left)
        self.omega[1:, 1:], self.omega[0, 0] = lower, left + slopes @ lower @ slopes
        self.omega[0, 1:] = self.omega[1:, 0] = lower @ slopes

    def _precisions(self) -> Array:
        unseen = linalg.block_diag(0.0, np.linalg.inv(self.omega[1:, 1:]))
        return np.where(self.selected[:, None, None], np.linalg.inv(self.omega), unseen)

    def _function(self, term: dict, precisions: Array) -> None:
        j, rows, levels = term["j"], term["rows"], term["levels"]
        weight = precisions[rows, j, j]
        pull = (
            np.sum(precisions[rows, j] * self._errors()[rows], axis=1) + weight * term["g"][levels]
        )
        bands = term["bands"] / term["v"]
        bands[2] += np.bincount(levels, weight)[1:]
        factor = linalg.cholesky_banded(bands)
        g = linalg.cho_solve_banded((factor, False), np.bincount(levels, pull)[1:])
        g += linalg.solve_banded((0, 2), factor, self.rng.standard_normal(len(g)))
        two, one, main = term["bands"]
        square = main @ g**2 + 2 * one[1:] @ (g[1:] * g[:-1]) + 2 * two[2:] @ (g[2:] * g[:-2])
        term["v"], g = (0.02 + square / 2) / self.rng.gamma(3 + len(g) / 2), np.append(0, g)
        self.smooth[rows, j] += (g - term["g"])[levels]
        term["g"] = g

    def sweep(self) -> Array:
        """The coefficients, the covariance's free entries, and the smoothness variances."""
        precisions, x, order = self._precisions(), self.designs, range(3)
        pulls = np.einsum("nij,nj->ni", precisions, self.y - self.smooth)
        matrix = np.block([[(x[j].T * precisions[:, j, k]) @ x[k] for k in order] for j in order])
        shift = np.concatenate([pulls[:, j] @ x[j] for j in order])
        drawn = _from_precision(self.rng, matrix + np.eye(len(shift)) / 5, shift)
        self.coefficients = np.split(drawn, np.cumsum([own.shape[1] for own in x[:2]]))
        self._covariance(self._errors())
        precisions = self._precisions()
        for term in self.terms:
            self._function(term, precisions)
        errors, out = self._errors()[~self.selected], ~self.selected
        slope = self.omega[1, 2] / self.omega[1, 1]
        mean = self.y[out, 2] - errors[:, 2] + slope * errors[:, 1]
        sd = np.sqrt(self.omega[2, 2] - slope * self.omega[1, 2])
        self.y[out, 2] = mean - sd * _normal_above(self.rng, mean / sd)
        return np.concatenate([drawn, self.omega[np.tril_indices(3)], [t["v"] for t in self.terms]])
