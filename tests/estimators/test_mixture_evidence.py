"""The marginal likelihood of a mixture, against the likelihood's mean over draws from the prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsel as js

from systems import critical_z

FRAME = pd.DataFrame(
    {
        "x": [-1.2, -0.7, -0.3, 0.0, 0.2, 0.6, 0.9, 1.4],
        "y": [np.nan, 2.6, np.nan, -0.8, 0.4, np.nan, -1.9, 3.1],
    }
)
MEAN, SD, DF, SCALE, SPREAD, SHAPE, RATE, WEIGHT = 0.2, 0.7, 5.0, 4.0, 1.2, 4.0, 3.0, 1.5
PRIOR = js.Prior(
    coefficients=js.priors.Normal(MEAN, SD),
    components=js.priors.Components(DF, SCALE, SPREAD, SHAPE, RATE, WEIGHT),
)


def likelihoods_under_the_prior(weights, rng):
    """Of van Hasselt's model, for each row of weights. Selection is the first equation."""
    size, count = weights.shape
    factor = stats.invgamma(SHAPE, scale=RATE).rvs((size, 1, 1, 1), rng)
    roots = rng.normal(size=(size, count, 2, int(DF)))
    matrices = factor * SCALE * np.linalg.inv(roots @ roots.swapaxes(2, 3))
    means = np.linalg.cholesky(SPREAD * matrices) @ rng.normal(size=(size, count, 2, 1))
    coefficients = rng.normal(MEAN, SD, (size, 1, 2, 2))
    chosen, outcome = np.moveaxis(means + coefficients @ np.vander(FRAME.x, 2).T, 2, 0)
    own, shared, other = (matrices[..., j, k, None] for j, k in ((0, 0), (0, 1), (1, 1)))
    error = FRAME.y.to_numpy() - outcome
    seen = special.ndtr((chosen + shared / other * error) / np.sqrt(own - shared**2 / other))
    seen *= np.exp(-(error**2) / other / 2) / np.sqrt(2 * np.pi * other)
    rows = np.where(FRAME.y.notna(), seen, special.ndtr(-chosen / np.sqrt(own)))
    return np.einsum("dk,dkr->dr", weights, rows).prod(axis=1)


@pytest.fixture(scope="module")
def posterior():
    model = js.Heckman("y ~ x", "~ x", FRAME, errors=js.Mixture(3), prior=PRIOR)
    with pytest.warns(js.IdentificationWarning):
        return model.sample(4000, method="gibbs", thin=3)


@pytest.mark.long
def test_bridge_matches_the_mean_likelihood_under_the_prior(posterior):
    rng = np.random.default_rng(0)
    likelihoods = likelihoods_under_the_prior(rng.dirichlet([WEIGHT] * 3, 200_000), rng)
    found, error = posterior.log_marginal_likelihood(), stats.sem(likelihoods) / likelihoods.mean()
    error = np.hypot(error, found.std_error)
    assert error < 0.05  # Far below the log 3! of labels that are counted wrongly.
    assert abs(found.value - np.log(likelihoods.mean())) < critical_z(1) * error


@pytest.mark.long
def test_labels_do_not_matter(posterior):
    by_slot = [name for name, x in posterior.extras.items() if x.shape[2:3] == (3,)]
    turned = {name: np.roll(posterior.extras[name], 1, axis=2) for name in by_slot}
    relabelled = replace(posterior, extras={**posterior.extras, **turned})
    assert len(by_slot) == 4
    assert relabelled.log_marginal_likelihood()[:2] == pytest.approx(
        posterior.log_marginal_likelihood()[:2]
    )


@pytest.mark.long
def test_a_saved_posterior_keeps_its_marginal_likelihood(posterior, tmp_path):
    posterior.save(tmp_path / "mixture.nc")
    again = js.load(tmp_path / "mixture.nc").log_marginal_likelihood()
    assert again.value == pytest.approx(posterior.log_marginal_likelihood().value)


@pytest.mark.long
def test_what_the_bridge_cannot_do_is_refused(posterior):
    with pytest.raises(js.OptionError, match="'bridge'"):
        posterior.log_marginal_likelihood("chib")
    few = {name: x[:, :50] for name, x in posterior.extras.items()}
    with pytest.raises(js.OptionError, match="at least 440 draws"):
        replace(posterior, values=posterior.values[:, :50], extras=few).log_marginal_likelihood()
    older = {name: x for name, x in posterior.extras.items() if name != "component_rows"}
    with pytest.raises(js.OptionError, match=r"Call sample\(\) again"):
        replace(posterior, extras=older).log_marginal_likelihood()
