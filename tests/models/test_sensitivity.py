"""Estimates along a range of fixed rho."""

import numpy as np
import pytest

import jaxsel as js

from references import OUTCOME, SELECTION, mroz


@pytest.fixture(scope="module")
def model():
    return js.Heckman(OUTCOME, SELECTION, mroz())


@pytest.fixture(scope="module")
def found(model):
    return model.sensitivity(rho=(-0.8, 0.8))


def test_the_fits_are_those_of_r(found):
    """From sampleSelection 1.2-12, with rho held."""
    rhos = [-0.8, -0.4, 0.0, 0.4, 0.8]
    heights = [-851.0115109, -836.345433, -832.901165, -837.2152308, -868.4637493]
    np.testing.assert_allclose(found.loglik[rhos], heights, atol=1e-5)
    sigma = found.table("sigma").loc["sigma"].loc[rhos]
    expected = [0.8179369356, 0.6916017877, 0.6632987941, 0.6950197792, 0.8639033768]
    np.testing.assert_allclose(sigma.estimate, expected, rtol=1e-5)
    assert sigma.std_error[0.8] == pytest.approx(0.02980344326, rel=1e-4)


def test_the_union_has_the_extremes_inside_the_range_too(found):
    union = found.union(["sigma", "educ"], level=0.9)
    assert list(union.index) == ["sigma", "outcome[educ]", "selection[educ]"]
    ends = np.array([fit.conf_int(0.9).loc[union.index] for fit in found.fits.values()])
    np.testing.assert_array_equal(union.lower, ends[..., 0].min(axis=0))
    np.testing.assert_array_equal(union.upper, ends[..., 1].max(axis=0))
    assert union.least["sigma"] == pytest.approx(0.6633, abs=1e-4)


@pytest.mark.parametrize("null", [0.0, 0.03])
def test_a_fit_at_each_turning_point_is_on_the_edge(model, found, null):
    turns = found.turning_points("outcome", null=null)
    assert len(turns) >= 3
    columns = {"significantly above": "lower", "above": "estimate", "significantly below": "upper"}
    for label, rho, finding, side in turns.itertuples(index=False):
        column = columns[finding.rpartition(" ")[0]]
        at, past = (model.fit(fixed={"rho": x}).table().loc[label] for x in (rho, rho + 0.01))
        assert abs(at[column] - null) < 1e-3 * at.std_error
        holds = past[column] < null if column == "upper" else past[column] > null
        assert holds == (side == "higher rho")


def test_the_summary_and_the_plot_say_where_a_finding_holds(found):
    turn = found.turning_points("outcome[exper]").query("finding == 'significantly above 0'")
    findings, rho = found.findings(), turn.rho.item()
    assert findings["outcome[educ]"] == "significantly above 0 throughout"
    assert findings["outcome[exper]"] == f"significantly above 0 for rho from {rho:.2f} to 0.80"
    assert findings["outcome[educ]"] in repr(found)
    axes = found.plot()
    assert [ax.get_title() for ax in axes] == list(findings)
    assert axes[1].lines[-1].get_xdata()[0] == rho


def test_options_reach_each_fit_and_what_follows_from_it(model):
    found = model.sensitivity([-0.3, 0.1, 0.2], cov="robust", fixed={"outcome[educ]": 0.1})
    fit = model.fit(fixed={"rho": 0.1, "outcome[educ]": 0.1}, cov="robust")
    np.testing.assert_array_equal(found.fits[0.1].covariance, fit.covariance)
    means = found.apply(lambda own: own.average()).table().loc["average"]
    np.testing.assert_array_equal(means.loc[0.1], fit.average().table().iloc[0])


def test_a_fixed_rho_needs_no_exclusion_restriction():
    found = js.Heckman("lwage ~ educ", "inlf ~ educ", mroz()).sensitivity([-0.1, 0, 0.1])
    assert found.fits[0].status == "converged"


def test_fits_that_fail_are_left_out_with_a_warning(model):
    with pytest.warns(js.ConvergenceWarning) as caught:
        found = model.sensitivity([0, 0.02, 0.99], max_iterations=4)
    assert "leave out rho = 0.99" in str(caught[-1].message)
    assert found.union().equals(model.sensitivity([0, 0.02, 0.02]).union())


@pytest.mark.parametrize("rho", [0.5, (-1, 1), (0.2, 0.2), "wide", (0, np.nan)])
def test_a_bad_range_is_refused(model, rho):
    with pytest.raises(js.OptionError, match="two ends of a range"):
        model.sensitivity(rho)


def test_the_model_needs_one_rho_to_vary():
    with pytest.raises(js.OptionError, match="has none"):
        js.TwoPart(OUTCOME, SELECTION, mroz()).sensitivity()
    with pytest.raises(js.OptionError, match="parameter="):
        js.Roy("educ ~ age", "inlf ~ age + kidslt6", mroz()).sensitivity()
