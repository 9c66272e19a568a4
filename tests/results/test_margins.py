"""Marginal effects equal differences of predictions, for every model, kind and sort of term."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxsel as js
from jaxsel.results.uncertainty import MOST_ROWS

from references import mroz
from stated import stated_fit, stated_posterior

ROWS, NUDGE = 120, 1e-6


def table():
    rng = np.random.default_rng(0)
    x, z, e, u = rng.normal(size=(4, ROWS))
    columns = {
        "x": x,
        "z": z,
        "a b": rng.normal(size=ROWS),
        "p": rng.lognormal(size=ROWS),
        "k": np.arange(ROWS) % 7,
        "d": rng.integers(2, size=ROWS),
        "g": rng.choice(["a", "b", "c"], ROWS),
        "region": pd.Categorical(rng.integers(1, 4, ROWS)),
        "w": rng.integers(1, 4, ROWS),
        "y": x + e,
        "s": (z + u > 0).astype(int),
        "yes": (x + e > 0).astype(int),
        "hours": np.maximum(z + u, 0),
        "level": np.digitize(x + e, [-0.5, 0.5]),
        "visits": rng.poisson(2, ROWS),
        "time": rng.exponential(size=ROWS),
        "period": rng.integers(1, 5, ROWS),
        "unit": rng.integers(10, size=ROWS),
    }
    return pd.DataFrame(columns | {f"cost{j}": rng.normal(size=ROWS) for j in range(3)})


DATA = table()


def slope(name, down=NUDGE, up=NUDGE):
    return name, DATA[name] - down, DATA[name] + up, down + up


def change(name, before, after):
    return name, before, after, 1


def assert_differences(fit, moves, weights=None, **options):
    """`moves` has, for each label, a variable, its values before and after, and a divisor."""
    effects = fit.margins(variables=list({move[0]: 0 for move in moves.values()}), **options)
    assert list(effects.params.index) == list(moves)
    frames = [DATA.assign(**{name: end}) for name, *ends, _ in moves.values() for end in ends]
    predicted = fit.predict(pd.concat(frames), **options).to_numpy().reshape(len(moves), 2, ROWS)
    for (label, move), (before, after) in zip(moves.items(), predicted, strict=True):
        expected = np.average((after - before) / move[3], weights=weights)
        assert effects.params[label] == pytest.approx(expected, rel=2e-5, abs=1e-8), label
    assert np.isfinite(effects.cov.to_numpy()).all()


K, TINY = DATA.k.to_numpy(), 1e-11
INSIDE = slope("k", NUDGE * (K > 0), NUDGE * (K < 6))
ACROSS_3 = change("k", 3, 3 + TINY)
TERMS = {
    "x + I(x**2) + x:z": {"x": slope("x"), "z": slope("z")},
    "log(p) + sqrt(p) + I(1 / p)": {"p": slope("p")},
    "poly(x, 2) + scale(z)": {"x": slope("x"), "z": slope("z")},
    "bs(k, df=4)": {"k": INSIDE},
    "x * d": {"x": slope("x"), "d": change("d", 0, 1)},
    "g": {"g=b": change("g", "a", "b"), "g=c": change("g", "a", "c")},
    "C(g, Treatment('b'))": {"g=a": change("g", "b", "a"), "g=c": change("g", "b", "c")},
    "C(w, contr.treatment(base=3))": {"w=1": change("w", 3, 1), "w=2": change("w", 3, 2)},
    "C(g, levels=['c', 'a', 'b'])": {"g=a": change("g", "c", "a"), "g=b": change("g", "c", "b")},
    "region": {"region=2": change("region", 1, 2), "region=3": change("region", 1, 3)},
    "I(x * (w != 1))": {"x": slope("x"), "w=2": change("w", 1, 2), "w=3": change("w", 1, 3)},
    "I(k > 0)": {"k > 0": change("k", 0, 1)},
    "I(k < 3):x": {"k < 3": change("k", 3, 2), "x": slope("x")},
    "I(`a b` > 0)": {"`a b` > 0": change("a b", -1, 1)},
    "C(k > 3)": {"k > 3": change("k", 3, 4)},
    "I((k > 1) & (k < 5))": {"(k > 1) & (k < 5)": change("k", 0, 2)},
    "I((x > 0) & (z > 1))": {"x > 0": change("x", 0, 1), "z > 1": change("z", 1, 2)},
    "floor(k / 3)": {"floor(k / 3)=1": change("k", 0, 3), "floor(k / 3)=2": change("k", 0, 6)},
    "I(k // 4)": {"k // 4=1": change("k", 0, 4)},
    "C(k % 2)": {"k % 2=1": change("k", 0, 1)},
    "sign(x)": {"sign(x)=1": change("x", -1, 1)},
    "where(z > 0, x, 0)": {"z > 0": change("z", 0, 1), "x": slope("x")},
    "I(k > 1) + I(k >= 4)": {"k > 1": change("k", 1, 2), "k >= 4": change("k", 3, 4)},
    "abs(k - 3) + maximum(k, 2)": {"k": INSIDE},
    "where(x > 0, x, 0)": {"x": slope("x")},
    "k + I(k > 3)": {
        "k": slope("k", NUDGE * (K > 0), NUDGE * ~np.isin(K, [3, 6])),
        "k > 3": ACROSS_3,
    },
    "I(k % 4)": {
        "k": slope("k", NUDGE * ~np.isin(K, [0, 4]), NUDGE * (K < 6)),
        "k >= 4": change("k", 4 - TINY, 4),
    },
    "hours + I(hours == 0)": {"hours > 0": change("hours", 0, TINY)},
}


@pytest.mark.parametrize("terms", TERMS)
def test_every_sort_of_term(terms):
    moves = TERMS[terms]
    if "hours" in terms:  # At zero there is no slope but that beside it, which needs no link.
        fit = stated_fit(js.Linear(f"y ~ {terms}", DATA))
        moves = {"hours": slope("hours", -NUDGE, 2 * NUDGE)} | moves
    else:
        fit = stated_fit(js.Logit(f"yes ~ {terms}", DATA))
    assert_differences(fit, moves)


RIGHT, CHOICE = "x + I(x**2) + d + I(k > 3)", "s ~ z + x:d + I(k > 3)"
MOVES = {"x": slope("x"), "d": change("d", 0, 1), "k > 3": change("k", 3, 4)}
SELECTED = "mean latent conditional unselected unconditional probability mills"
CENSORED = "mean conditional probability"
MODELS = {
    "probit": (js.Probit, ["yes"], {"weights": "w", "weight_type": "sampling"}, "mean latent"),
    "robit": (js.Probit, ["yes"], {"errors": "t"}, "mean"),
    "cloglog": (js.CLogLog, ["yes"], {}, "mean"),
    "ordered": (js.OrderedProbit, ["level"], {}, "mean"),
    "tobit": (js.Tobit, ["y"], {}, CENSORED),
    "two limits": (js.Tobit, ["y"], {"upper": 1.5, "errors": "t"}, "mean"),
    "heckman": (js.Heckman, ["y", CHOICE], {}, SELECTED),
    "selection-t": (js.Heckman, ["y", CHOICE], {"errors": "t"}, "unconditional"),
    "heckprobit": (js.Heckman, ["yes", CHOICE], {"outcome_type": "binary"}, "conditional"),
    "count": (js.Heckman, ["visits", CHOICE], {"outcome_type": "count"}, "mean conditional"),
    "two-part": (js.TwoPart, ["y", CHOICE], {}, "unconditional"),
    "treatment": (js.Treatment, ["y", CHOICE], {}, "mean given"),
    "roy": (js.Roy, ["y", CHOICE], {}, "conditional"),
    "linear": (js.Linear, ["y"], {"variance": f"~ {RIGHT}"}, "mean sigma"),
    "hierarchical": (js.Hierarchical, ["y"], {"group": "unit"}, "mean"),
    "changepoint": (js.Changepoint, ["y"], {"time": "time"}, "mean"),
    "duration": (js.Duration, ["time"], {"frailty": True}, "survival hazard latent"),
    "periods": (js.Duration, ["period"], {"discrete": True}, "survival hazard"),
    "choice": (js.MultinomialProbit, ["level"], {"by_alternative": {"c": "cost{}"}}, "probability"),
}
OPTIONS = {"ordered": {"category": 1}, "choice": {"category": 1}, "roy": {"equation": "untreated"}}


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name, case in MODELS.items() for kind in case[3].split()]
)
def test_every_model_and_kind(name, kind):
    make, (response, *others), arguments, _ = MODELS[name]
    fit = stated_fit(make(f"{response} ~ {RIGHT}", *others, DATA, **arguments))
    moves = MOVES | ({"cost1": slope("cost1")} if name == "choice" else {})
    weights = DATA.w if "weights" in arguments else None
    assert_differences(fit, moves, weights, kind=kind, **OPTIONS.get(name, {}))


SYSTEMS = {
    "sur": lambda: js.SUR({"y": f"y ~ {RIGHT}", "p": "p ~ x"}, DATA),
    "iv": lambda: js.IV(f"y ~ {RIGHT} + p", f"p ~ {RIGHT} + z", DATA),
    "multivariate": lambda: js.MultivariateProbit({"yes": f"yes ~ {RIGHT}", "s": CHOICE}, DATA),
    "system": lambda: js.System(
        {"y": js.continuous(f"y ~ {RIGHT}", observed_unless="s"), "s": js.binary(CHOICE)}, DATA
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_systems_of_equations(name):
    kind = "conditional" if name == "system" else "mean"
    assert_differences(stated_fit(SYSTEMS[name]()), MOVES, kind=kind)


def test_a_posterior_has_the_margins_and_predictions_of_each_draw():
    fit = stated_fit(js.Heckman(f"y ~ {RIGHT} + g", CHOICE, DATA))
    posterior = stated_posterior(fit)
    effects = posterior.margins("conditional").draws
    for draw in (0, len(effects) - 1):
        own = replace(fit, estimates=posterior.draws.iloc[draw].to_numpy())
        np.testing.assert_allclose(effects.iloc[draw], own.margins("conditional").params, 1e-9)
    moves = MOVES | {"z": slope("z")}
    assert_differences(posterior, moves, kind="conditional")


def test_a_labelled_stata_variable(tmp_path):
    labels = {"w": {1: "low", 2: "middle", 3: "high"}}
    DATA[["yes", "x", "w"]].to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    labelled = js.read_data(tmp_path / "a.dta")
    for terms in ("C(w)", "I(x * (w != 1))"):
        ours, plain = (stated_fit(js.Logit(f"yes ~ x + {terms}", d)) for d in (labelled, DATA))
        np.testing.assert_allclose(ours.margins().table(), plain.margins().table(), 1e-8)


def test_standard_errors_follow_from_differences_in_the_parameters():
    make, (response,), arguments, _ = MODELS["choice"]
    fit = stated_fit(make(f"{response} ~ x", DATA, **arguments))

    def effects(shift):
        return replace(fit, estimates=fit.estimates + shift).margins(category=1).params

    shifts = 1e-4 * np.eye(len(fit.kinds))
    jacobian = np.column_stack([(effects(shift) - effects(-shift)) / 2e-4 for shift in shifts])
    expected = np.sqrt(np.diag(jacobian @ fit.covariance @ jacobian.T))
    np.testing.assert_allclose(fit.margins(category=1).std_errors, expected, 1e-5)


def test_the_slope_in_time_is_said_to_leave_out_the_jump():
    jump, kink = (js.Changepoint("y ~ x", DATA, time="time", kind=x) for x in ("jump", "kink"))
    assert "leaves out the jump" in " ".join(stated_fit(jump).margins().notes)
    assert "jump" not in " ".join(stated_fit(jump).margins(variables="x").notes)
    assert_differences(stated_fit(kink), {"time": slope("time")})


BESIDE_THE_FORMULA = {
    "time": (lambda: js.Changepoint("y ~ I(k > 3)", DATA, time="k", kind="kink"), {}),
    "limit": (lambda: js.Tobit("y ~ I(k > 3)", DATA, lower=None, upper="k / 4"), {}),
    "endogenous": (lambda: js.IV("y ~ I(k > 3)", "k ~ z", DATA), {"kind": "given"}),
    "cost": (
        lambda: js.MultinomialProbit(
            "level ~ I(k > 3)", DATA, by_alternative={"c": {0: "cost0", 1: "k", 2: "cost2"}}
        ),
        {"kind": "latent", "category": 1},
    ),
}


@pytest.mark.parametrize("case", BESIDE_THE_FORMULA)
def test_a_step_is_kept_apart_from_what_else_its_variable_does(case):
    build, options = BESIDE_THE_FORMULA[case]
    assert_differences(stated_fit(build()), TERMS["k + I(k > 3)"], **options)


def test_many_rows_are_taken_in_blocks_with_the_same_results():
    many = pd.concat([DATA] * (MOST_ROWS // ROWS + 2)).sort_values("x")
    few, whole = (stated_fit(js.Logit("yes ~ x * g + k + I(k > 3)", d)) for d in (DATA, many))
    np.testing.assert_allclose(whole.margins().table(), few.margins().table(), 1e-7)
    np.testing.assert_allclose(whole.predict(level=0.9), few.predict(level=0.9).loc[many.index])


@pytest.mark.parametrize(
    ("term", "label", "reason"),
    [
        ("sqrt(k)", "k", "infinite"),
        ("I(k ** 0.3)", "k", "infinite"),
        ("I(k > z)", "k", "another variable"),
        ("I(center(k) > 0)", "k", "the sample"),
        ("I(p % 0.01)", "p (steps)", "more than 50 steps"),
    ],
)
def test_an_effect_that_does_not_exist_is_named_and_the_others_are_given(term, label, reason):
    fit = stated_fit(js.Linear(f"y ~ x + {term}", DATA))
    with pytest.warns(js.IdentificationWarning, match=reason):
        effects = fit.margins(variables=["x", label[0]])
    assert np.isnan(effects.params[label]) and "No effect is defined" in effects.summary()
    assert effects.params["x"] == pytest.approx(fit.params["outcome[x]"])
    assert effects.std_errors["x"] == pytest.approx(fit.std_errors["outcome[x]"])


def test_a_root_has_a_slope_away_from_zero_and_a_logarithm_close_to_it():
    fit = stated_fit(js.Linear("y ~ sqrt(k) + log(p)", DATA))
    effects = fit.margins(at={"k": 4, "p": 1e-12}).params
    np.testing.assert_allclose(effects, fit.params.iloc[1:3] * [0.25, 1e12], rtol=1e-4)


def test_the_change_across_a_step_on_mroz():
    effects = js.Probit("inlf ~ exper + I(kidslt6 > 0)", mroz()).fit().margins()
    assert effects.params["kidslt6 > 0"] == pytest.approx(-0.166, abs=5e-4)
    assert "change across that step" in effects.summary()


def test_the_base_level_is_printed():
    fit = stated_fit(js.Linear("y ~ C(g, Treatment('b'))", DATA))
    assert "base level, b." in fit.margins().summary()


def test_margins_at_the_means_match_stata():
    """Spector and Mazzeo's logit; Stata's figures are from statsmodels' results_discrete."""
    fit = js.Logit("GRADE ~ GPA + TUCE + PSI", sm.datasets.spector.load_pandas().data).fit()
    effects = fit.margins(at="mean")
    np.testing.assert_allclose(effects.params, [0.53385886, 0.01797549, 0.45649841], rtol=1e-5)
    np.testing.assert_allclose(effects.std_errors, [0.237038, 0.0262369, 0.1810537], rtol=1e-5)


def test_at_the_means_dummies_are_at_their_shares_and_interactions_at_their_products():
    weights = {"weights": "w", "weight_type": "frequency"}
    fit = stated_fit(js.Probit("yes ~ x * g + g * I(k > 3) + I(x**2) + d", DATA, **weights))
    columns = {"x": DATA.x, "g[T.b]": DATA.g == "b", "g[T.c]": DATA.g == "c", "d": DATA.d}
    columns |= {"I(k > 3)": DATA.k > 3}
    means = {name: np.average(values, weights=DATA.w) for name, values in columns.items()}

    def chance(changes):
        at = means | changes
        at |= {"Intercept": 1, "I(x ** 2)": at["x"] ** 2}
        regressors = [np.prod([at[f] for f in label[8:-1].split(":")]) for label in fit.kinds]
        return stats.norm.cdf(fit.params @ regressors)

    effects = fit.margins(at="mean").params
    expected = {
        "x": (chance({"x": means["x"] + NUDGE}) - chance({"x": means["x"] - NUDGE})) / (2 * NUDGE),
        "g=c": chance({"g[T.b]": 0, "g[T.c]": 1}) - chance({"g[T.b]": 0, "g[T.c]": 0}),
        "k > 3": chance({"I(k > 3)": 1}) - chance({"I(k > 3)": 0}),
        "d": chance({"d": 1}) - chance({"d": 0}),
    }
    np.testing.assert_allclose(effects[list(expected)], list(expected.values()), rtol=1e-6)


def test_a_survival_curve_averages_over_categories_or_holds_them_at_their_shares():
    fit = stated_fit(js.Duration("time ~ x + d + region + I(k > 0)", DATA))
    averaged = fit.predict(DATA.assign(x=DATA.x.mean(), time=2.0)).mean()
    assert fit.survival_curve(times=[2]).estimate.item() == pytest.approx(averaged)
    rate = np.exp(fit.params["baseline[1]"] + fit.predict(kind="latent").mean())
    assert fit.survival_curve("mean", [2]).estimate.item() == pytest.approx(np.exp(-2 * rate))


def test_tobit_margins_with_t_errors_at_infinite_nu_are_the_normal_ones():
    for upper in (None, 1.5):
        student = stated_fit(js.Tobit("y ~ x", DATA, upper=upper, errors="t"), {"nu": np.inf})
        normal = stated_fit(js.Tobit("y ~ x", DATA, upper=upper))
        pd.testing.assert_frame_equal(student.margins().table(), normal.margins().table())


def test_a_mean_that_is_infinite_has_no_effects():
    fit = stated_fit(js.Heckman("y ~ x", CHOICE, DATA, errors="t"), {"nu": 0.8})
    with pytest.warns(js.IdentificationWarning, match="nu above 1"):
        assert not np.isfinite(fit.margins("conditional", variables="x").params).any()
