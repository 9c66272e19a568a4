"""Lee's and Manski's bounds, beside Stata's output and plain computations."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxsel as js
from jaxsel.cli import main


def thornton():
    """Thornton's HIV-testing data, from the counts in a published output of Stata's leebounds."""
    counts = {(1, 1): 18, (1, 0): 24, (1, np.nan): 56, (0, 1): 2, (0, 0): 8, (0, np.nan): 14}
    return pd.DataFrame([row for row, n in counts.items() for _ in range(n)], columns=["d", "y"])


def trial(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    d, g = rng.integers(2, size=rows), rng.integers(3, size=rows)
    y = (1 + g) * d + g + rng.normal(size=rows)
    s = rng.random(rows) < 0.4 + 0.1 * g + 0.3 * d
    others = {"n": rng.integers(1, 4, size=rows), "village": rng.integers(40, size=rows)}
    return pd.DataFrame({"y": np.where(s, y, np.nan), "d": d, "g": g, "s": s, **others})


def manski(formula, data, **options):
    return js.ManskiBounds(formula, data, limits=(-5, 10), **options)


MODELS = {"lee": js.LeeBounds, "tightened": partial(js.LeeBounds, by="g"), "manski": manski}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def by_hand(data):
    """Lee's bounds for trimmed treated, a row at a time."""
    treated, controls = (data.y[data.d == arm] for arm in (1, 0))
    kept = min(len(treated) * controls.notna().mean(), treated.count())
    shares = np.clip(kept - np.arange(treated.count()), 0, 1)
    rising = np.sort(treated.dropna())
    return np.array([shares @ rising, shares @ rising[::-1]]) / kept - controls.mean()


def test_lee_bounds_of_a_tied_outcome_are_statas():
    fit = js.LeeBounds("y ~ d", thornton()).fit()
    np.testing.assert_allclose(fit.params, [0.2122449, 0.2408163, 1 / 36], atol=1e-7)
    np.testing.assert_allclose(fit.std_errors[:2], [0.2209034, 0.1947452], atol=1e-7)


def test_manski_bounds_and_their_interval():
    """The bounds are those of R's attrition::estimator_ev."""
    fit = js.ManskiBounds("y ~ d", thornton(), limits=(0, 1)).fit()
    np.testing.assert_allclose(fit.params, [-0.4829931973, 0.6717687075])
    np.testing.assert_allclose(fit.std_errors, [0.1038712377, 0.07120280356])
    np.testing.assert_allclose(fit.effect_interval()[:2], [-0.6538461793, 0.7888868972])


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_the_interval_solves_imbens_and_manskis_equation(level):
    fit = js.LeeBounds("y ~ d", thornton()).fit()
    (lower, upper, _), errors = fit.params, fit.std_errors.to_numpy()[:2]
    found = fit.effect_interval(level)
    reach = (lower - found.lower) / errors[0]
    assert (found.upper - upper) / errors[1] == pytest.approx(reach)
    assert ndtr(reach + (upper - lower) / errors.max()) - ndtr(-reach) == pytest.approx(level)
    assert fit.effect_interval(float(1 - found.p_value)).lower == pytest.approx(0, abs=1e-9)
    assert f"{100 * level:g}% Imbens-Manski interval" in fit.summary(level)


@pytest.mark.parametrize("digits", [0, 8])
def test_trimming_shares_out_ties_within_each_cell(digits):
    data = trial().round({"y": digits})
    np.testing.assert_allclose(js.LeeBounds("y ~ d", data).fit().params[:2], by_hand(data))
    fit = js.LeeBounds("y ~ d", data, by="g").fit()
    cells = np.array([by_hand(rows) for _, rows in data.groupby("g")])
    weights = data[data.d == 0].groupby("g").y.count()
    np.testing.assert_allclose(fit.cells[["lower", "upper"]], cells)
    np.testing.assert_allclose(fit.params[:2], np.average(cells, 0, weights))
    crossed = js.LeeBounds("y ~ d", data, by=["g > 0", "g > 1"]).fit()
    np.testing.assert_allclose(crossed.covariance, fit.covariance)


@each_model
def test_swapping_the_arms_mirrors_the_bounds(model):
    fit, swapped = (model(formula, trial()).fit() for formula in ("y ~ d", "y ~ I(d == 0)"))
    np.testing.assert_allclose(swapped.estimates[:2], -fit.estimates[1::-1])
    np.testing.assert_allclose(swapped.covariance[:2, :2], fit.covariance[1::-1, 1::-1])


@each_model
def test_frequency_weights_repeat_rows(model):
    data = trial()
    weighted = model("y ~ d", data, weights="n", weight_type="frequency").fit()
    repeated = model("y ~ d", data.loc[data.index.repeat(data.n)]).fit()
    np.testing.assert_allclose(weighted.estimates, repeated.estimates)
    np.testing.assert_allclose(weighted.covariance, repeated.covariance)


@each_model
def test_clustered_errors_are_the_derivatives_by_each_clusters_weight(model):
    data = trial()
    weights, step = np.random.default_rng(1).uniform(1, 3, len(data)), 1e-7

    def fit(scale=1.0, **options):
        return model("y ~ d", data, weights=weights * scale, weight_type="sampling").fit(**options)

    clustered = fit(cluster="village")
    moved = [fit(1 + step * (data.village == k).to_numpy()).estimates for k in range(40)]
    slopes = (moved - clustered.estimates) / step
    np.testing.assert_allclose(clustered.covariance, slopes.T @ slopes * 40 / 39, rtol=1e-4)


@each_model
def test_a_clustered_bootstrap_resamples_whole_clusters(model):
    data = trial().reset_index(names="person")
    once = model("y ~ d", data).fit(cov="bootstrap", resamples=50)
    copied = model("y ~ d", pd.concat([data] * 3))
    again = copied.fit(cov="bootstrap", resamples=50, cluster="person")
    np.testing.assert_allclose(again.covariance, once.covariance)
    # A standard deviation from 50 draws has a relative error of a tenth.
    np.testing.assert_allclose(once.std_errors, model("y ~ d", data).fit().std_errors, rtol=0.4)


def test_cells_that_disagree_are_named_and_not_trimmed():
    data = trial()
    data.loc[(data.g == 2) & (data.d == 1) & (data.index % 2 == 0), "y"] = np.nan
    with pytest.warns(js.IdentificationWarning, match="disagree.*1 of 3 cells.*'g=2'"):
        fit = js.LeeBounds("y ~ d", data, by="g").fit()
    means = data[data.g == 2].groupby("d").y.mean()
    np.testing.assert_allclose(fit.cells.loc["g=2", ["lower", "upper"]], means[1] - means[0])
    assert fit.status == "cells_disagree"


def test_selection_hides_whatever_the_outcome_holds():
    data = trial()
    zeros = data.assign(wage=np.exp(data.y).fillna(0).astype("float32"), d=data.d.astype("int8"))
    fit = js.LeeBounds("log(wage) ~ d", zeros, selection="wage > 0").fit()
    np.testing.assert_allclose(fit.params, js.LeeBounds("y ~ d", data).fit().params, rtol=1e-6)
    with pytest.warns(js.DataWarning, match="give selection="):
        js.LeeBounds("wage ~ d", zeros).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: js.LeeBounds("y ~ d + g", d), "one binary treatment"),
        (lambda d: js.LeeBounds("y ~ g", d), "two values"),
        (lambda d: js.LeeBounds("y ~ d", d[d.d == 1]), "the controls lack"),
        (lambda d: js.LeeBounds("y ~ d", d, by=d.g), "a column's name"),
        (lambda d: js.LeeBounds("y ~ d", d, by=["village", "g"]).fit(), "Merge cells"),
        (lambda d: js.LeeBounds("y ~ d", d).fit("ml"), "'trimming'"),
        (lambda d: js.LeeBounds("y ~ d", d).fit(fixed={"trim": 0}), "takes no fixed="),
        (lambda d: js.LeeBounds("y ~ d", d).fit(cov="opg"), "'analytic'"),
        (lambda d: js.LeeBounds("y ~ d", d).fit().predict(), "no predictions"),
        (lambda d: js.ManskiBounds("y ~ d", d), "limits="),
        (lambda d: js.ManskiBounds("y ~ d", d, limits=(1, 0)), "limits="),
        (lambda d: js.ManskiBounds("y ~ d", d, limits=(0, 1)), "outside limits"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(js.JaxselError, match=message):
        call(trial())


@each_model
def test_saving_and_tables(model, tmp_path):
    fit = model("y ~ d", trial()).fit(cluster="village")
    fit.save(tmp_path / "bounds.nc")
    loaded = js.load(tmp_path / "bounds.nc")
    assert loaded.summary() == fit.summary() and loaded.cells.equals(fit.cells)
    np.testing.assert_allclose(loaded.model.fit().params, fit.params)
    assert f"{fit.effect_interval().upper:.3f}]" in js.side_by_side([fit]).to_text()


def test_the_command_line_needs_no_method(tmp_path, capsys):
    thornton().to_csv(tmp_path / "trial.csv", index=False)
    flags = ["--model", "ManskiBounds", "--formula", "y ~ d", "--set", "limits=[0, 1]", "--json"]
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "trial.csv"), *flags])
    assert json.loads(capsys.readouterr().out)["effect"]["lower"] == pytest.approx(-0.6538461793)


@pytest.mark.parametrize("name", ["lee_bounds_coverage", "manski_bounds_coverage"])
def test_a_study_gives_what_fit_gives(name, tmp_path):
    from jaxsel.studies.config.reading import read_config

    config = read_config(name)[0] | {"replications": 2}
    config["grid"] = {key: values[:1] for key, values in config["grid"].items()}
    estimator, table = list(config["estimators"].items())[-1]
    config["estimators"] = {estimator: table}
    summary = js.run(config, tmp_path).table.set_index("parameter")
    rows = pd.read_parquet(tmp_path / "replications.parquet").query("replication == 1")
    rows = rows.set_index("parameter")
    arguments = {key: value for key, value in table.items() if key != "model"}
    fit = getattr(js, table["model"])(data=js.replication_data(config, 1), **arguments).fit()
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(rows[column].drop("effect"), fit.table()[column])
    found = rows.loc["effect", ["lower", "upper", "p_value"]].astype(float)
    np.testing.assert_allclose(found, fit.effect_interval())
    assert summary.coverage_count["effect"] == 2
