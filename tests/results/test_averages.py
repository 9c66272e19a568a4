"""Averages of predictions, and marginal effects by group, value, category and time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsel as js
from jaxsel.exceptions import DataError, DataWarning, OptionError

from stated import stated_fit, stated_posterior
from systems import critical_z

ROWS = 300


def table():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["x", "w", "y"])
    return data.assign(
        s=rng.integers(2, size=ROWS),
        d=rng.integers(2, size=ROWS),
        grade=rng.integers(3, size=ROWS),
        region=rng.choice(["west", "east", "north"], ROWS),
        copies=rng.integers(1, 4, ROWS),
        weeks=rng.exponential(10, ROWS),
    ).set_axis(np.arange(ROWS)[::-1] // 2)


def heckman(data=None, **options):
    data = table() if data is None else data
    return stated_fit(js.Heckman("y ~ x + d", "s ~ x + w", data, **options))


def test_the_default_is_the_mean_of_all_rows_in_simulation():
    data, rng = table(), np.random.default_rng(2)
    fit = heckman()
    p = fit.params
    errors = rng.multivariate_normal([0, 0], [[1, p["rho"]], [p["rho"], 1]], (2000, ROWS))
    y = p["sigma"] * errors[..., 0] + p["outcome[Intercept]"]
    y += (p["outcome[x]"] * data.x + p["outcome[d]"] * data.d).to_numpy()
    index = p["selection[Intercept]"] + p["selection[x]"] * data.x + p["selection[w]"] * data.w
    chosen = index.to_numpy() + errors[..., 1] > 0
    for kind, sample in {"mean": y, "unconditional": y * chosen, "probability": chosen}.items():
        means = sample.mean(axis=1)
        gap = fit.average(kind).params["average"] - means.mean()
        assert abs(gap) < critical_z(3) * stats.sem(means)


def test_groups_and_values_match_weighted_predictions():
    data = table()
    fit = heckman(weights="copies", weight_type="frequency")
    for result in (fit, stated_posterior(fit)):
        found = result.average("conditional", over="region", at={"x": [0, 1.5], "d": 1})
        expected = {
            f"region={region}, x={x}": np.average(
                result.predict(rows.assign(x=x, d=1), "conditional"), weights=rows.copies
            )
            for region, rows in data.groupby("region")
            for x in (0, 1.5)
        }
        pd.testing.assert_series_equal(found.params, pd.Series(expected), check_names=False)


def test_errors_are_those_of_the_delta_method():
    fit = heckman()

    def at(shift):
        moved = replace(fit, estimates=fit.estimates + shift)
        return moved.average("unconditional", over="d").params.to_numpy()

    slopes = np.array([(at(step) - at(-step)) / 2e-6 for step in 1e-6 * np.eye(len(fit.kinds))])
    expected = slopes.T @ fit.covariance @ slopes
    np.testing.assert_allclose(fit.average("unconditional", over="d").cov, expected, 1e-6)


def test_a_group_is_the_same_as_its_own_table():
    data = table()
    for at in (None, "mean"):
        found = heckman().margins("conditional", over=["d", "region"], variables="x", at=at)
        own = js.Heckman("y ~ x", "s ~ x + w", data[(data.d == 0) & (data.region == "east")])
        values = heckman().params.drop("outcome[d]").to_dict()
        alone = stated_fit(own, values).margins("conditional", variables="x", at=at)
        assert found.params["x | d=0, region=east"] == pytest.approx(alone.params["x"])
    by_array = heckman().average(over=data.region.to_numpy())
    np.testing.assert_array_equal(by_array.params, heckman().average(over="region").params)


def test_margins_at_several_values():
    fit = heckman()
    found = fit.margins("probability", at={"w": [-1, 2]})
    for w in (-1, 2):
        alone = fit.margins("probability", at={"w": w}).table()
        np.testing.assert_allclose(found.table().loc[[f"x | w={w}", f"w | w={w}"]], alone)


def test_all_categories_at_once():
    fit = stated_fit(js.OrderedProbit("grade ~ x + d", table()))
    effects, shares = fit.margins(), fit.average()
    assert effects.params["d | category=1"] == fit.margins(category=1).params["d"]
    np.testing.assert_allclose(effects.params.groupby(effects.grid.effect).sum(), 0, atol=1e-12)
    np.testing.assert_allclose(shares.params, fit.predict().mean())
    assert abs(shares.cov.to_numpy().sum()) < 1e-15


def test_standardised_survival_and_effects_at_a_horizon():
    data = table()
    fit = stated_fit(js.Duration("weeks ~ x + d", data, event="s"), {"baseline[1]": -2.0})
    p = fit.params

    def survival(d, time):
        return np.exp(-time * np.exp(-2 + p["outcome[x]"] * data.x + p["outcome[d]"] * d)).mean()

    found = fit.average(at={"d": [0, 1]}, times=[5, 10])
    assert list(found.params.index[:2]) == ["d=0, time=5", "d=0, time=10"]
    np.testing.assert_allclose(found.params, [survival(d, t) for d in (0, 1) for t in (5, 10)])
    change = pytest.approx(survival(1, 5) - survival(0, 5))
    assert fit.margins(times=5).params["d | time=5"] == change
    assert fit.margins(at={"weeks": 5}).params["d"] == change
    with pytest.raises(OptionError, match="times="):
        fit.average()


def test_rows_that_are_left_out_are_warned_of():
    data = table()
    fit = heckman(data.assign(d=data.d.where(data.s == 1)))
    with pytest.warns(DataWarning, match=f"{(data.s == 0).sum()} rows are left out"):
        fit.average()
    with pytest.warns(DataWarning, match="no result for 's=0'"):
        assert list(fit.average(over="s").params.index) == ["s=1"]
    with pytest.warns(DataWarning, match="in no group"):
        heckman().average(over=data.region.where(data.x > 0).to_numpy())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"over": "regoin"}, DataError, "region"),
        ({"at": {"x": []}}, OptionError, "one value"),
        ({"at": {"x": [[0, 1]]}}, OptionError, "one value"),
        ({"at": {"w": [0, 1]}}, OptionError, "no effect"),
        ({"at": {"x": range(50)}, "over": "weeks"}, OptionError, "combinations"),
        ({"times": 1}, OptionError, "Duration"),
    ],
)
def test_bad_requests(options, error, words):
    with pytest.raises(error, match=words):
        heckman().average(**options)


def test_a_saved_average_is_plotted(tmp_path):
    found = heckman().average(over="region", at={"x": np.linspace(0, 1, 7)})
    found.save(tmp_path / "average.nc")
    ax = js.load(tmp_path / "average.nc").plot()
    assert [line.get_label() for line in ax.lines] == [
        f"region={name}" for name in ("east", "north", "west")
    ]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), found.params[7:14])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "average outcome (mean)")
    with pytest.raises(OptionError, match="average"):
        found.derive(lambda p: {"first": p["region=east, x=0"]}).plot()


def test_a_dict_may_mix_single_values_and_lists():
    fit = stated_fit(js.Probit("s ~ x + region", table()))
    mixed = fit.predict({"x": [0, 1], "region": "east"})
    pd.testing.assert_series_equal(mixed, fit.predict({"x": [0, 1], "region": ["east"] * 2}))
    with pytest.raises(DataError, match="do not make a table"):
        fit.predict({"x": [0, 1], "region": ["east"] * 3})


@pytest.mark.parametrize("weight_type", [None, "frequency"])
def test_a_population_average_of_a_regression_has_the_error_of_the_plain_mean(weight_type):
    data = table().assign(y=lambda d: d.y + 2 * d.x)
    weights = "copies" if weight_type else None
    fit = js.Linear("y ~ x", data, weights=weights, weight_type=weight_type).fit()
    repeated = np.repeat(data.y.to_numpy(), data.copies if weight_type else 1)
    mean = fit.average(population=True)
    assert mean.std_errors.item() == pytest.approx(stats.sem(repeated, ddof=0))
    assert fit.average().std_errors.item() < 0.6 * mean.std_errors.item()


def test_sampling_the_covariates_cancels_from_a_constant_difference():
    fit = js.Linear("y ~ x + d", table().assign(y=lambda d: d.y + 2 * d.x)).fit()
    covariance = fit.average(at={"d": [0, 1]}, population=True).cov.to_numpy()
    assert [-1, 1] @ covariance @ [-1, 1] == pytest.approx(fit.std_errors["outcome[d]"] ** 2)
    with pytest.raises(OptionError, match="independent rows"):
        fit.model.fit(cluster=np.arange(ROWS) // 3).average(population=True)
