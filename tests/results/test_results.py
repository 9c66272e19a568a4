"""Results saved, loaded, continued, tabulated and plotted."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxsel as js
from jaxsel.results.tables import safe_csv

from references import ESTIMATES, OUTCOME, SELECTION, heckman, mroz

AWKWARD = "<b>50%_&$"


@pytest.fixture(scope="module")
def results():
    frame = mroz().assign(
        town=lambda d: np.array(["#1", AWKWARD])[d.city], count=lambda d: 1 + d.age % 2
    )
    frame = frame.set_axis([f"woman {k}" for k in range(753)])
    frame["inlf"] = pd.Categorical(frame.inlf.map({0: "home", 1: "job"}))
    frame["educ"] = frame.educ.where(frame.index != "woman 3")
    arguments = "lwage ~ scale(educ) + town", "inlf ~ educ + s(age) + kidslt6", frame
    prior = js.Prior(coefficients=js.priors.Normal({"outcome[Intercept]": 1}, 5))
    with pytest.warns(js.DataWarning):
        weighted = js.Heckman(
            arguments[0],
            SELECTION,
            frame,
            selected="job",
            weights=frame["count"],
            weight_type="sampling",
        )
        smooth = js.Heckman(*arguments, selected="job", prior=prior)
    equations = {"w": js.continuous(OUTCOME, observed_if="s"), "s": js.binary(SELECTION)}
    return {
        "weighted": weighted.fit(start="twostep"),
        "twostep": heckman("mroz_twostep").fit("twostep"),
        "system": js.System(equations, mroz()).fit(),
        "smooth": smooth.sample(thin=8),
    }


@pytest.mark.parametrize("name", ["weighted", "twostep", "system", "smooth"])
def test_a_loaded_result_behaves_as_the_original(results, name, tmp_path):
    original = results[name]
    original.save(tmp_path / "result.nc")
    loaded = js.load(tmp_path / "result.nc")
    assert loaded.summary() == original.summary()
    pd.testing.assert_frame_equal(loaded.table(), original.table())
    pd.testing.assert_series_equal(
        loaded.predict(kind="conditional"), original.predict(kind="conditional")
    )
    assert [path.name for path in tmp_path.iterdir()] == ["result.nc"]


def test_format_1_still_opens():
    fit = js.load(Path(__file__).parents[1] / "stored/release_1/format_1.nc")
    assert fit.loglik == pytest.approx(ESTIMATES.estimate["mroz_normal", "loglik"], abs=1e-4)
    np.testing.assert_allclose(fit.predict(), heckman("mroz_normal").fit().predict(), rtol=1e-6)


def test_damaged_and_newer_files_are_refused(results, tmp_path):
    path = tmp_path / "result.nc"
    results["twostep"].save(path)
    whole = path.read_bytes()
    xarray.load_dataset(path).assign_attrs(jaxsel_format=99).to_netcdf(
        tmp_path / "newer.nc", engine="h5netcdf"
    )
    (tmp_path / "cut.nc").write_bytes(whole[:1000])
    for name, message in (("newer.nc", "Upgrade"), ("cut.nc", "damaged"), ("absent.nc", "no file")):
        with pytest.raises(js.DataError, match=message):
            js.load(tmp_path / name)


def test_chains_continue_from_a_saved_result(results, tmp_path):
    first = results["smooth"]
    first.save(tmp_path / "chains.nc")
    loaded = js.load(tmp_path / "chains.nc")
    more, again = (own.model.sample(warmup=0, seed=1, thin=8, start=own) for own in (loaded, first))
    np.testing.assert_array_equal(more.values, again.values)
    # No burn-in: the very first draws are already in the posterior.
    slopes = [list(first.kinds).index(label) for label in ("outcome[scale(educ)]", "rho")]
    assert (
        np.max(
            np.abs(more.values[:, 0] - first.params.to_numpy())[:, slopes]
            / first.std_errors.to_numpy()[slopes]
        )
        < 4
    )
    for options, message in (({}, "another seed"), ({"seed": 1, "chains": 2}, "chains=4")):
        with pytest.raises(js.OptionError, match=message):
            first.model.sample(start=first, **options)
    with pytest.raises(js.OptionError, match="another model"):
        heckman("mroz_normal").sample(seed=1, start=first)


def test_names_stay_text_in_every_format(results):
    fit = results["weighted"]
    table = js.side_by_side({"<i>": fit, "two": results["twostep"], "bayes": results["smooth"]})
    assert (
        f"{results['twostep'].params['lambda']:.4g}" in table.to_text()
        and AWKWARD in table.to_text()
    )
    for page in (table.to_html(), fit._repr_html_()):
        assert "<b>" not in page and "<i>" not in page and "&lt;b&gt;50%_&amp;$" in page
    assert r"\textless{}b\textgreater{}50\%\_\&\$" in table.to_latex()
    assert r"\<b\>50%\_\&\$" in table.to_markdown()
    assert safe_csv(pd.DataFrame({"=a": ["@b"], "c": [-1.5]})).split() == ["'=a,c", "'@b,-1.5"]


def test_maketables_reads_results(results):
    import maketables

    latex = maketables.ETable([results["twostep"], results["smooth"]]).make(type="tex")
    assert "0.109" in latex and "753" in latex


def test_plots_show_the_estimates(results):
    fit = heckman("mroz_normal").fit()
    profile = fit.profile()
    assert fit.loglik - 0.05 < profile.max() <= fit.loglik
    assert 2 * (fit.loglik - profile.iloc[30]) == pytest.approx(fit.tests.statistic["lr"], abs=1e-6)
    assert fit.plot_profile().lines[1].get_xdata() == pytest.approx([fit.params["rho"]])
    (ax,) = js.plot_coefficients({"ml": fit, "twostep": results["twostep"]}, ["lambda"])
    assert ax.lines[0].get_xdata() == pytest.approx(fit.conf_int().loc["lambda"].to_numpy())
    points = fit.plot_residuals().lines[0]
    # The wages' lower tail is far heavier than normal errors allow.
    assert points.get_ydata()[0] < 1.3 * points.get_xdata()[0] < 0
