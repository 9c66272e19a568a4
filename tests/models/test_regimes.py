"""What `MultinomialSelection` makes of awkward data, and what follows a fit."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.special import softmax

import jaxsel as js
from jaxsel.cli import main

from regimes import OUTCOME, REGIMES, SELECTION, Textbook, regime_model, simulated, terms

DATA = simulated()
NAMES = {0: "idle", 1: "part, paid", 2: "full", 3: "self"}
SLOWER = [pytest.param(name, marks=pytest.mark.long) for name in ("lee", "dmf", "dmf2")]


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxselWarning)
        return function(*arguments, **options)


def without_level(*alternatives, level="a"):
    """Nobody of that level of g chooses these."""
    return DATA[~(DATA.s.isin(alternatives) & (DATA.g == level))]


def restricted_logit(design, choice, barred):
    """The fitted probabilities, by Newton's method with a generalised inverse."""
    values = np.zeros((4, design.shape[1]))
    for _ in range(12):
        chances = softmax(np.where(barred, -np.inf, design @ values.T), axis=1)
        spread = chances[:, :, None] * (np.eye(4) - chances[:, None])
        information = np.einsum("nij,na,nb->iajb", spread, design, design).reshape(values.size, -1)
        score = (np.eye(4)[choice] - chances).T @ design
        values += np.linalg.lstsq(information, score.ravel(), 1e-10)[0].reshape(values.shape)
    return chances


@pytest.fixture(scope="module")
def fit():
    return regime_model(DATA).fit()


def test_text_categories_and_stata_labels_name_the_same_regimes(fit, tmp_path):
    coded = DATA.astype({"s": "int8"})
    coded.to_stata(tmp_path / "d.dta", value_labels={"s": NAMES}, write_index=False)
    words, order = DATA.s.map(NAMES), list(NAMES.values())
    models = [
        regime_model(js.read_data(tmp_path / "d.dta"), regimes=[1, "full", 3], base=0),
        regime_model(DATA.assign(s=pd.Categorical(words, [*order, "unused"]))),
        regime_model(DATA.assign(s=words), levels=order),
        regime_model(DATA.assign(s=words), base="idle"),
    ]
    for other in (model.fit() for model in models):
        assert other.params["att_full_vs_part; paid"] == pytest.approx(fit.params["att_2_vs_1"])
        assert other.params["selection[self,w]"] == pytest.approx(fit.params["selection[3,w]"])
    assert_series_equal(regime_model(DATA.astype({"s": "float32"})).fit().params, fit.params)
    new = {"x": 0, "w": 0, "z": [0, 1], "s": [1, "self"]}
    labelled = models[0].fit().predict(new, "given", equation="full")
    assert_series_equal(labelled, fit.predict(new | {"s": [1, 3]}, "given", equation=2))


def test_a_row_is_dropped_just_for_what_it_needs():
    data, outcome = DATA.assign(q=DATA.x**2), "y ~ x + q"
    first = [data.index[data.s == j][0] for j in range(4)]
    expected = regime_model(data.drop(first[1:]), outcome).fit()
    data.loc[data.s == 0, ["y", "q"]] = np.inf
    data.loc[first[0], "q"] = data.loc[first[1], "q"] = np.nan
    data.loc[first[2], "y"] = data.loc[first[3], "w"] = np.nan
    with pytest.warns(js.DataWarning, match=r"Dropped 3 rows .*\(w: 1, y: 1, q: 1\)"):
        model = regime_model(data, outcome, regimes=REGIMES)
    assert_frame_equal(model.fit().table(), expected.table())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.drop(DATA.index[DATA.s == 3][6:]), {}, "Regime 3 has 6 complete rows, too few"),
        (DATA.drop(DATA.index[DATA.s == 3][7:]), {"outcome": "y ~ bs(x, df=3)"}, "7 .* 4 regr"),
        (DATA, {"regimes": [0, 1]}, "Regime 0 has 0 complete rows"),
        (DATA.fillna(0), {}, "'y' is constant in regime 0"),
        (DATA.assign(y=np.nan), {}, "missing on every row"),
        (DATA, {"regimes": [1, 9]}, "regimes= names 9"),
        (DATA, {"regimes": []}, "must list alternatives"),
        (DATA, {"base": "idle"}, "base= names 'idle'"),
        (DATA, {"levels": [0, 1, 2]}, "not one of 0, 1, 2"),
        (DATA, {"correction": "dahl"}, "'dmf1', 'dmf2'"),
        (DATA, {"selection": "w ~ x"}, "'w' takes 600"),
        (DATA, {"selection": "~ x"}, "needs a left side"),
        (DATA, {"outcome": "y ~ s(x)"}, "no smooth term"),
        (DATA, {"outcome": "y ~ x + offset(w)"}, "offset"),
        (DATA, {"outcome": {1: OUTCOME}, "regimes": [1, 2]}, "one formula for each regime"),
        (DATA, {"outcome": "y ~ g", "selection": "s ~ g"}, "correction terms are collinear"),
        (DATA.eval("q = 5 * (s > 1) + x % 1"), {"selection": "s ~ w + q"}, r"that 'selection\[2,q"),
        (DATA.eval("q = (s != 2) * (id % 4)"), {"selection": "s ~ w + q"}, "'q' predicts"),
    ],
)
def test_what_cannot_be_estimated_is_refused(data, options, message):
    with pytest.raises(js.JaxselError, match=message):
        regime_model(data, **options).fit()


def test_a_small_regime_and_the_lack_of_an_exclusion_restriction_are_warned_of():
    with pytest.warns(js.IdentificationWarning, match="Regime 3 has 20 rows for 6 coefficients"):
        regime_model(DATA.drop(DATA.index[DATA.s == 3][20:])).fit()
    with pytest.warns(js.IdentificationWarning, match="also in the outcome of regime 2, or"):
        regime_model(DATA, {1: OUTCOME, 2: "y ~ x + w + z"}).fit()


@pytest.mark.parametrize("outcome", ["y ~ x + g", "y ~ x + I(1 * (g == 'a'))"])
def test_an_effect_is_over_the_rows_that_the_other_regime_can_predict(outcome):
    data = without_level(2)
    fit, common = quietly(regime_model(data, outcome).fit), (data.s == 1) & (data.g != "a")
    assert fit.status == "omitted, partial_overlap"
    assert f"att_1_vs_2 has {common.sum()} of {sum(data.s == 1)}" in fit.doubts[-1].message
    other = quietly(fit.predict, kind="given", equation=2)
    assert other.isna().equals(data.g == "a")
    assert fit.params["att_1_vs_2"] == pytest.approx((data.y - other)[common].mean())
    with pytest.raises(js.DataError, match=r"outcome\[2\]"):
        fit.model.fit(strict=True)


def test_regimes_may_have_covariates_that_others_lack():
    data = DATA.assign(q=(DATA.x**2).where(DATA.s == 2))
    with pytest.warns(js.IdentificationWarning, match="att_1_vs_2 has none"):
        fit = regime_model(data, {1: OUTCOME, "2": "y ~ x + q"}).fit()
    assert (fit.nobs, list(fit.treatment_effects().params.index)) == (len(data), ["att_2_vs_1"])
    with pytest.raises(js.OptionError, match="Say which regime"):
        fit.margins()


def test_a_spline_reaches_the_rows_of_every_regime():
    assert regime_model(DATA, "y ~ bs(x, df=4)").fit().status == "converged"


@pytest.mark.parametrize(("never", "level"), [([2], "a"), ([0], "a"), ([0], "b"), ([0, 1, 3], "c")])
def test_a_level_that_never_makes_a_choice_gives_the_limit_of_the_logit(never, level, tmp_path):
    data, formulas = without_level(*never, level=level), ("y ~ x + g", SELECTION + " + g")
    fit = quietly(regime_model(data, *formulas).fit)
    assert fit.status.startswith("perfect_prediction")
    assert sum(fit.omitted.reason == "perfect") == len(never)
    fit.save(tmp_path / "fit.nc")
    loaded, choice = js.load(tmp_path / "fit.nc"), data.s.to_numpy()

    design = np.column_stack([pd.get_dummies(data.g), data.x, data.w, data.z])
    barred = np.outer(data.g == level, np.isin(range(4), never))
    chances = restricted_logit(design, choice, barred)
    np.testing.assert_allclose(loaded.predict(kind="probability"), chances, atol=1e-8)
    total, inside = 0, chances.clip(1e-300, 1 - 1e-15)
    for k in REGIMES:
        columns = np.hstack([design[:, :4], terms("dmf1", inside, 0 * choice + k, k)])
        step = np.linalg.lstsq(columns[choice == k], data.y[choice == k])[0]
        assert fit.params[f"outcome[{k},x]"] == pytest.approx(step[3])
        total += chances[:, k] * (columns @ step)
    np.testing.assert_allclose(loaded.predict(kind="unconditional"), total, atol=1e-6)


@pytest.mark.parametrize("correction", ["dmf1", *SLOWER])
def test_predictions_are_those_of_the_formulas(correction):
    fit, book = regime_model(DATA, correction=correction).fit(), Textbook(DATA, correction)
    chances, total = book.logit.predict(), 0
    np.testing.assert_allclose(fit.predict(kind="probability"), chances, atol=1e-8)
    for k, step in zip(REGIMES, np.split(book.values, book.ends)[1:], strict=False):
        mean = book.w[:, :2] @ step[:2]
        given = mean + terms(correction, chances, book.choice, k) @ step[2:]
        conditional = mean + terms(correction, chances, np.full(len(DATA), k), k) @ step[2:]
        for kind, expected in {"mean": mean, "given": given, "conditional": conditional}.items():
            np.testing.assert_allclose(fit.predict(DATA, kind)[k], expected, atol=1e-6)
        np.testing.assert_allclose(fit.residuals(k), (DATA.y - given).where(DATA.s == k), atol=1e-6)
        total += chances[:, k] * conditional
    np.testing.assert_allclose(fit.predict(kind="unconditional"), total, atol=1e-6)


def test_a_margin_and_its_error_are_those_of_differences(fit):
    def margin(values):
        values = pd.Series(values, fit.params.index)
        logit = np.vstack([np.zeros(4), values.filter(like="selection").to_numpy().reshape(3, 4)])
        ends = []
        for x in (DATA.x - 1e-4, DATA.x + 1e-4):
            chances = softmax(np.column_stack([x**0, x, DATA.w, DATA.z]) @ logit.T, axis=1)
            own = terms("dmf1", chances, np.full(len(x), 2), 2) @ values.filter(like="lambda[2")
            ends.append(np.mean(own + values["outcome[2,x]"] * x))
        return (ends[1] - ends[0]) / 2e-4

    steps = 1e-4 * np.eye(len(fit.params))
    gradient = np.array([margin(fit.params + h) - margin(fit.params - h) for h in steps]) / 2e-4
    found = fit.margins("conditional", variables="x").table().loc["x | category=2"]
    assert found.estimate == pytest.approx(margin(fit.params), rel=1e-6)
    assert found.std_error == pytest.approx(np.sqrt(gradient @ fit.cov @ gradient), rel=1e-4)


def test_effects_are_differences_of_the_means_given_each_choice(fit):
    means, effects = fit.average("given", over="s").params, fit.treatment_effects()
    gain = means["category=3, s=3"] - means["category=1, s=3"]
    assert effects.params["att_3_vs_1"] == pytest.approx(gain)
    assert_frame_equal(effects.table(), fit.table()[-6:])
    with pytest.raises(js.OptionError, match=r"average\('given', over='s'"):
        fit.treatment_effects(at={"x": 0})


def test_terms_are_found_in_one_alternative_or_in_all():
    fit = regime_model(DATA.assign(s=DATA.s.map(NAMES)), "y ~ x + g", base="idle").fit()
    degrees = {"x": 6, "outcome[g]": 6, "outcome[full,g]": 2, "selection[w]": 3}
    assert {term: fit.wald_test(term).df for term in degrees} == degrees
    assert "\noutcome[part; paid] " in fit.summary()
    rename = {"outcome": "Wage", "outcome[self]": "Profit", "outcome[x]": "School"}
    table = js.side_by_side(fit, keep="outcome[x]", rename=rename)
    titles = [row[0] for row in table.body if row[0]]
    assert titles[:4] == ["Wage[full]", "School", "g dummies", "Wage[part; paid]"]
    assert "Profit" in titles
    assert "outcome[full,g[T.b]]" not in str(js.side_by_side(fit, drop="g"))
    ratios = fit.odds_ratios().params
    assert_series_equal(ratios, np.exp(fit.params.filter(regex=r"selection.*,[xwz]")))


def test_saving_the_command_line_and_fit_configs_give_the_same(fit, tmp_path, capsys):
    DATA.to_csv(tmp_path / "d.csv", index=False)
    flags = ["--model", "MultinomialSelection", "--outcome", OUTCOME, "--selection", SELECTION]
    more = ["--set", "regimes=[1, 2, 3]", "--json", "--save", str(tmp_path / "fit.nc")]
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "d.csv"), *flags, *more])
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(fit.params.to_dict())
    assert js.load(tmp_path / "fit.nc").summary() == fit.summary()

    formulas = {"outcome": {str(k): OUTCOME for k in REGIMES}, "selection": SELECTION}
    models = {"one": {"model": "MultinomialSelection", **formulas}}
    js.run({"data": str(tmp_path / "d.csv"), "models": models}, tmp_path / "out")
    loaded = js.load(tmp_path / "out/one.nc")
    assert_frame_equal(loaded.table(), fit.table())
    assert_frame_equal(loaded.predict(kind="conditional"), fit.predict(kind="conditional"))
