"""A Dirichlet-process frailty: its law, its likelihood by plain sums, and what follows sampling."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.families.dirichlet_frailty import frailty_laws

import peers

SIZE, BREAK = 8, 2
KIDNEY = peers.kidney().assign(period=lambda d: np.minimum(d.time // 60 + 1, 4))


def model(discrete):
    options = {"event": "status", "subject": "id", "breaks": [BREAK], "discrete": discrete}
    return js.Duration("period ~ female", KIDNEY, frailty=js.DirichletProcess(SIZE), **options)


def stated(discrete):
    """A posterior of a few arbitrary draws."""
    own, rng = model(discrete), np.random.default_rng(0)
    natural = rng.normal(-0.5, 0.5, (2, 10, 4 + 2 * SIZE))
    natural[..., 3:5] = np.exp(natural[..., 3:5] + 1)
    report, extras = own.posed.report, own.extras({"values": natural})
    fields = {"model": own, "method": "auto", "kinds": report.kinds, "nobs": own.nobs}
    return js.Posterior(**fields, values=report.values(natural), extras=extras, settings={})


def spell(discrete, levels, time):
    """The survival and hazard at a whole time, given each piece's index."""
    each, last = levels[..., 1 * (np.arange(time) >= BREAK)], levels[..., 1 * (time > BREAK)]
    if discrete:
        return stats.norm.sf(each).prod(axis=-1), stats.norm.cdf(last)
    return np.exp(-np.exp(each).sum(axis=-1)), np.exp(last)


def indices(posterior, female):
    """Of shape (chain, draw, value, piece)."""
    slope, levels = posterior.values[..., None, :1], posterior.values[..., None, 1:3]
    return levels + female * slope + posterior.extras["frailty_values"][..., None]


def test_the_law_breaks_a_stick_and_has_the_stated_moments():
    normals, ones = np.random.default_rng(0).normal(size=(4000, 2 * SIZE - 1)), np.ones(4000)
    with jax.enable_x64(True):
        values, log_shares = frailty_laws(0.7 * ones, 2.5 * ones, normals)
    shares = np.exp(log_shares)
    moments = [np.sum(shares * values**power, axis=1) for power in (0, 1, 2)]
    np.testing.assert_allclose(moments, np.outer([1, 0, 0.7], ones), atol=1e-6)
    breaks = shares / np.cumsum(shares[:, ::-1], axis=1)[:, ::-1]
    assert stats.kstest(breaks[:, :-1].ravel(), stats.beta(1, 2.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("discrete", [False, True])
def test_likelihood_and_curves_are_sums_over_the_values(discrete):
    posterior = stated(discrete)
    shares, subjects = posterior.extras["frailty_shares"], []
    for _, rows in KIDNEY.groupby("id"):
        given = 1.0
        for row in rows.itertuples():
            index, time = indices(posterior, row.female), int(row.period)
            lasts, ends = spell(discrete, index, time)
            before = spell(discrete, index, time - 1)[0] if discrete else lasts
            given *= before * ends if row.status else lasts
        subjects.append(np.log(np.sum(shares * given, axis=-1)))
    found = posterior.model.pointwise_log_likelihood(posterior)
    np.testing.assert_allclose(found, np.stack(subjects, -1), rtol=1e-8)

    lasts, ends = spell(discrete, indices(posterior, 1), 3)
    at_risk = shares * (spell(discrete, indices(posterior, 1), 2)[0] if discrete else lasts)
    curves = [f({"female": 1}, [3]) for f in (posterior.survival_curve, posterior.hazard_curve)]
    expected = [np.sum(shares * lasts, -1), np.sum(at_risk * ends, -1) / at_risk.sum(-1)]
    np.testing.assert_allclose(pd.concat(curves).estimate, np.mean(expected, axis=(1, 2)))


def test_a_saved_posterior_predicts_and_simulates(tmp_path):
    posterior = stated(False)
    posterior.save(tmp_path / "frailty.nc")
    loaded = js.load(tmp_path / "frailty.nc")
    pd.testing.assert_series_equal(loaded.predict(), posterior.predict())
    assert "Dirichlet-process frailty" in str(loaded.summary())
    assert next(iter(loaded.posterior_predictive(1))).period.between(0, 4).all()


def test_a_process_that_is_cut_short_is_flagged():
    own, natural = model(False), np.ones((1, 2, 4 + 2 * SIZE))
    assert [x.flag for x in own.sampling_cautions(None, {"values": natural})] == ["truncated"]
    natural[..., 5:] = 0
    assert not own.sampling_cautions(None, {"values": natural})


def test_what_needs_a_parametric_frailty_is_refused():
    with pytest.raises(js.OptionError, match="Use sample"):
        model(False).fit()
    with pytest.raises(js.OptionError, match="leave-one-out"):
        stated(False).log_marginal_likelihood()
    with pytest.raises(js.OptionError, match="DirichletProcess"):
        js.Duration("time ~ female", KIDNEY, frailty=js.Mixture(2))
