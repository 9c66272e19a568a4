"""The posterior of a panel selection model, and what is done with it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.families.panel_prior import point_at
from jaxsel.models.panel.prior import panel_prior
from jaxsel.models.panel.weights import unweighted

from panels import FORMULAS, panel_model, simulated_panel

DATA = simulated_panel().assign(y=lambda d: 10 * d.y)


@pytest.fixture(scope="module")
def posterior():
    return panel_model(DATA).sample(400, 100)


@pytest.fixture(scope="module")
def fit():
    return panel_model(DATA).fit(tests=[])


@pytest.mark.long
def test_the_posterior_sits_on_the_maximum(posterior, fit):
    assert posterior.status == "converged"
    # The two differ by O(1 / sqrt(groups)) standard errors, and by Monte Carlo errors of 0.05.
    assert np.abs((posterior.params - fit.params) / fit.std_errors).max() < 0.5
    assert np.abs(np.log(posterior.std_errors / fit.std_errors)).max() < 0.2
    assert posterior.table().inefficiency.max() < 8
    gaps = posterior.margins(kind="conditional").params - fit.margins(kind="conditional").params
    assert np.abs(gaps / fit.margins(kind="conditional").std_errors).max() < 0.5


@pytest.mark.long
def test_the_effects_are_by_group_and_in_the_outcomes_units(posterior):
    effects = posterior.unit_draws()
    assert effects.columns.names == ["equation", "id"]
    for name in ("selection", "outcome"):
        assert list(effects[name].columns) == sorted(set(DATA.id))
        spread = np.sqrt(np.mean(effects[name].to_numpy() ** 2))
        assert spread == pytest.approx(posterior.params[f"sigma_effect[{name}]"], rel=0.02)
    residuals = posterior.residuals().groupby(DATA.id).mean()
    assert effects["outcome"].mean().corr(residuals) > 0.9


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_evidence_is_near_laplaces_and_groups_sum_to_the_likelihood(posterior, fit):
    model, layout = posterior.model, posterior.model.design.layout
    values = model.posed.report.to_engine(np.concatenate(posterior.values))
    points, prior = point_at(values.T, layout).T, panel_prior(model, model.posed)
    laplace = fit.loglik + np.linalg.slogdet(2 * np.pi * np.cov(points.T))[1] / 2
    laplace += prior.log_kernel(points.mean(axis=0), layout) + prior.log_constant(layout)
    assert posterior.log_marginal_likelihood().value == pytest.approx(laplace, abs=0.5)

    terms = model.pointwise_log_likelihood(replace(posterior, values=posterior.values[:, ::4]))
    assert terms.shape == (4, 100, DATA.id.nunique())
    # Twice the fall from the maximum is chi-squared, with a degree for each parameter.
    assert 2 * (fit.loglik - terms.sum(axis=-1).mean()) == pytest.approx(len(fit.params), abs=1.5)


@pytest.mark.long
def test_simulated_panels_have_the_groups_of_the_real_one(posterior):
    simulated = posterior.posterior_predictive(100)
    for column in ("s", "y"):
        between = simulated.p_value(lambda d, x=column: d.groupby("id")[x].mean().std())
        within = simulated.p_value(lambda d, x=column: d.groupby("id")[x].std().mean())
        assert 0.02 < between < 0.98 and 0.02 < within < 0.98


@pytest.mark.long
def test_a_saved_posterior_is_whole_and_its_chains_go_on(posterior, tmp_path):
    posterior.save(tmp_path / "panel.nc")
    loaded = js.load(tmp_path / "panel.nc")
    pd.testing.assert_frame_equal(loaded.unit_draws(), posterior.unit_draws())
    with pytest.warns(js.ConvergenceWarning):
        later, again = (x.model.sample(10, 0, seed=1, start=x) for x in (loaded, posterior))
    np.testing.assert_array_equal(later.values, again.values)
    assert np.abs((later.params - posterior.params) / posterior.std_errors).max() < 1


def test_a_frequency_weight_stands_for_groups_with_effects_of_their_own():
    data = DATA.assign(count=1 + DATA.id % 3)
    model = panel_model(data, weights="count", weight_type="frequency")
    stated, repeated = model.posed.data, unweighted(model.posed).data
    expected = stated.by_group(stated.rows.responses[1])
    copies = np.concatenate([expected[stated.weight > k] for k in range(3)])
    np.testing.assert_allclose(repeated.by_group(repeated.rows.responses[1]), copies)
    assert (repeated.weight == 1).all()


@pytest.mark.usefixtures("x64")
def test_the_prior_of_sigma_follows_the_changes_within_groups():
    level = 1000 * np.random.default_rng(0).normal(size=300)[DATA.id]
    model = panel_model(DATA.assign(y=DATA.y + level), ("y ~ 1", FORMULAS[1]), means=None)
    rate = panel_prior(model, model.posed).pooled.regressions[1].rate * model.posed.scales[1] ** 2
    assert rate < 1e-2 * 0.1 * level.var()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({}, {"method": "gibbs"}, "auto"),
        ({}, {"keep_latent": True}, "unit_draws"),
        ({"weights": 1.0 + DATA.id % 2, "weight_type": "sampling"}, {}, "sampling weights"),
        ({"prior": js.Prior(nu=js.priors.Gamma(1, 1))}, {}, "nu"),
    ],
)
def test_what_is_not_offered_is_refused(arguments, options, message):
    with pytest.raises(js.OptionError, match=message):
        panel_model(DATA, **arguments).sample(**options)


def test_a_binary_outcome_must_change_within_some_group():
    data = DATA.assign(y=(DATA.id % 2).where(DATA.s == 1))
    with pytest.raises(js.EstimationError, match="never changes within a group"):
        panel_model(data, outcome_type="binary").sample()
