"""What cannot be estimated is omitted and named, and the rest is the model stated by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.cli.fitting import split_options
from jaxsel.models.omitted import held_labels
from jaxsel.studies.config.schema import Estimation, StudyEstimation

from references import simulated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsel.IdentificationWarning")
ROWS = np.arange(500)


def survey():
    """The base level "always" is always selected, and "never" is never."""
    frame = simulated()
    frame["g"] = np.array(["b", "c", "d"])[ROWS % 3]
    frame["h"] = np.array(["u", "v"])[ROWS // 3 % 2]
    frame.loc[frame.index[frame.s == 1][:12], "g"] = "always"
    frame.loc[frame.index[frame.s == 0][:5], "g"] = "never"
    return frame


def assert_same(fit, other, rtol=1e-5):
    labels = fit.params.index
    np.testing.assert_allclose(fit.params, other.params[labels], rtol=rtol, atol=rtol / 10)
    np.testing.assert_allclose(fit.std_errors, other.std_errors[labels], rtol=10 * rtol)
    np.testing.assert_allclose(fit.loglik, other.loglik, rtol=1e-9)


def listed(result):
    return list(result.omitted[["equation", "name", "reason"]].itertuples(False, None))


def test_a_redundant_column_goes_and_spoils_no_estimable_prediction():
    frame = simulated().assign(twice=lambda d: 2 * d.x, zero=0.0)
    model = js.Heckman("y ~ x + zero + twice", "s ~ x + w + I(x - w)", frame)
    with pytest.warns(js.IdentificationWarning, match="Omitted from") as seen:
        fit = model.fit()
    assert "'twice' (collinear with 'x')" in " ".join(str(own.message) for own in seen)
    plain = js.Heckman("y ~ x", "s ~ x + w", frame).fit()
    assert_same(fit, plain)
    assert (fit.status, fit.aic) == ("omitted", pytest.approx(plain.aic))
    assert sorted(fit.omitted.name) == ["I(x - w)", "twice", "zero"] and plain.omitted.empty
    assert "'zero' (always zero)" in " ".join(fit.summary().split())
    np.testing.assert_allclose(fit.predict(), plain.predict())
    np.testing.assert_allclose(
        fit.margins("probability").params, plain.margins("probability").params
    )
    with pytest.warns(js.IdentificationWarning, match="2 rows have no prediction"):
        found = fit.predict({"x": [1, 1, 1], "twice": [2, 3, 2], "zero": [0, 0, 1]})
    assert found.isna().tolist() == [False, True, True]
    with pytest.raises(js.DataError, match="collinear with 'x'"):
        model.fit(strict=True)


def test_variance_and_random_formulas_lose_their_redundant_columns():
    frame = (
        simulated().dropna().assign(twice=lambda d: 2 * d.w, id=lambda d: np.arange(len(d)) // 5)
    )
    linear = js.Linear("y ~ x", frame, variance="~ w + twice")
    grouped = js.Hierarchical("y ~ x", frame, group="id", random="~ w + twice")
    assert linear.posed.report.kinds == js.Linear("y ~ x", frame, variance="~ w").posed.report.kinds
    assert [own.name for own in grouped.omissions()["random"]] == ["twice"]
    assert grouped.setup.data.random.shape[0] == 2


@pytest.mark.parametrize("empty", [("b", "u"), ("d", "v")])
def test_an_empty_cell_is_named_and_never_predicted(empty):
    frame = survey().dropna().query("g != 'always'")
    frame = frame[(frame.g != empty[0]) | (frame.h != empty[1])]
    fit = js.Linear("y ~ g * h", frame).fit()
    assert listed(fit) == [
        ("outcome", "g={}, h={}".format(*empty), "empty cell"),
        ("outcome", "g[T.d]:h[T.v]", "redundant"),
    ]
    means = (
        frame.groupby(["g", "h"])
        .y.mean()
        .reindex(pd.MultiIndex.from_product(map(list, ["bcd", "uv"])))
    )
    cells = means.index.to_frame(name=["g", "h"])
    np.testing.assert_allclose(fit.predict(cells), means, rtol=1e-6)
    with pytest.raises(js.DataError, match="levels of 'g', 'h' and their combinations"):
        fit.average(at="mean")


@pytest.mark.parametrize("term", ["g", "C(g, Treatment('never'))", "C(g, Sum)"])
def test_a_level_of_unselected_rows_has_no_coefficient(term):
    frame = survey().replace({"g": {"always": "z"}})
    frame["g"] = pd.Categorical(frame.g, ["never", "b", "c", "d", "z"])
    fit = js.Heckman(f"y ~ x + {term}", "s ~ x + w", frame).fit("twostep")
    by_hand = js.Heckman(
        "y ~ x + g", "s ~ x + w", frame.assign(g=frame.g.where(frame.g != "never", "b"))
    )
    by_hand = by_hand.fit("twostep")
    assert listed(fit) == [("outcome", "g=never", "not observed")]
    with pytest.warns(js.IdentificationWarning, match="5 rows have no prediction"):
        np.testing.assert_allclose(fit.predict(), by_hand.predict().mask(frame.g == "never"))
    with pytest.warns(js.IdentificationWarning) as seen:
        effects = fit.margins().params
    assert any("'g=never'" in str(own.message) for own in seen) and np.isnan(effects["g=never"])
    np.testing.assert_allclose(effects.drop("g=never"), by_hand.margins().params)


def held_far(frame, far, **options):
    """The same model, with the two levels at a large index."""
    frame = frame.assign(
        far=far * ((frame.g == "always") - 1.0 * (frame.g == "never")),
        g=frame.g.replace({"always": "b", "never": "b"}),
    )
    return js.Heckman("y ~ x", "s ~ x + w + g + offset(far)", frame, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": "robust"},
        {"cluster": ROWS // 5},
        {"method": "twostep"},
        {"method": "twostep", "cov": "robust"},
    ],
)
def test_the_limit_is_the_model_with_those_rows_at_a_large_index(options):
    fit = js.Heckman("y ~ x", "s ~ x + w + g", survey()).fit(**options)
    assert listed(fit) == [("selection", f"g={x}", "perfect") for x in ("always", "never")]
    assert (fit.status, fit.nobs, list(fit.omitted.rows)) == ("perfect_prediction", 500, [12, 5])
    assert_same(fit, held_far(survey(), 30).fit(**options))


def test_samplers_keep_the_levels_and_name_them():
    model = js.Heckman("y ~ x", "s ~ x + w + g", survey())
    assert "selection[g[T.never]]" in model.at_limit().as_stated.posed.report.kinds
    assert model._culprits() == [
        "In equation 'selection', 'g=always', 'g=never' predict the response perfectly on some rows"
    ]


def test_the_limit_is_exact_under_t_errors():
    frame = survey()
    frame["y"] += 0.3 * np.random.default_rng(0).standard_t(2, 500)
    fit = js.Heckman("y ~ x", "s ~ x + w + g", frame, errors="t").fit(start="twostep")
    assert fit.params["nu"] < 30
    assert_same(fit, held_far(frame, 1e4, errors="t").fit(start=fit.params.to_dict()))


def test_a_dummy_held_at_a_large_value_is_kept_and_gives_the_limit(tmp_path):
    frame = survey().assign(sure=lambda d: d.g == "always")
    model = js.Heckman("y ~ x", "s ~ x + w + sure", frame)
    fit, held = model.fit(), model.fit(fixed={"selection[sure]": 12}, strict=True)
    assert listed(fit) == [("selection", "sure=1", "perfect")] and held.status == "converged"
    assert_same(fit, held)
    assert fit.parameter_count == held.parameter_count + 1
    assert len(js.compare(fit, js.Heckman("y ~ x", "s ~ x + w", frame).fit())) == 2
    for kind in ("probability", "conditional", "unconditional"):
        np.testing.assert_allclose(fit.predict(kind=kind), held.predict(kind=kind), atol=1e-5)
        effects, expected = fit.margins(kind), held.margins(kind)
        np.testing.assert_allclose(effects.params, expected.params, atol=1e-5)
        np.testing.assert_allclose(effects.std_errors, expected.std_errors, atol=1e-5)
    for kind, equation in (("unselected", None), ("latent", "selection")):
        assert fit.predict(kind=kind, equation=equation).isna().tolist() == frame.sure.tolist()
    with pytest.raises(js.EstimationError, match="'sure=1' predicts"):
        model.fit(strict=True)

    fit.save(tmp_path / "fit.nc")
    loaded = js.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.omitted, fit.omitted)
    assert loaded.summary() == fit.summary()
    assert loaded.predict(kind="probability").equals(fit.predict(kind="probability"))
    assert "selection[sure]" in loaded.model.as_stated.posed.report.kinds


def test_a_constraint_holds_no_label_that_merely_ends_another():
    labels = ["work[sure]", "homework[sure]", "work[x]"]
    held = held_labels(labels, None, ["homework[sure] = 2*work[x]"])
    assert held == {"homework[sure]", "work[x]"}


def responses():
    frame, noise = survey(), np.random.default_rng(1).normal(size=500)
    latent = (0.5 * frame.x + noise).mask(frame.g == "never", -9)
    return frame.assign(
        yes=latent > 0,
        grade=np.searchsorted([-0.5, 0.5], latent),
        hours=latent.clip(0),
        visits=np.floor(np.exp(latent)),
        time=np.ceil(3 * np.exp(frame.w / 2)),
    )


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda d: js.Probit("yes ~ x + g", d), 0),
        (lambda d: js.Logit("yes ~ x + g", d), 0),
        (lambda d: js.CLogLog("yes ~ x + g", d), 0),
        (lambda d: js.OrderedProbit("grade ~ x + g", d), [1, 0, 0]),
        (lambda d: js.Tobit("hours ~ x + g", d), 0),
        (lambda d: js.System({"outcome": js.count("visits ~ x + g")}, d), 0),
        (lambda d: js.Duration("time ~ x + g", d, event="yes", breaks=2), 1),
    ],
)
def test_one_equation_is_fitted_without_the_rows_that_it_predicts(build, limit):
    frame = responses()
    fit, by_hand = build(frame).fit(), build(frame[frame.g != "never"]).fit()
    assert listed(fit) == [("outcome", "g=never", "perfect")]
    assert_same(fit, by_hand)
    assert (fit.nobs, fit.aic) == (500, pytest.approx(by_hand.aic + 2))
    found = fit.predict()
    np.testing.assert_allclose(found[frame.g != "never"], by_hand.predict(), atol=1e-6)
    np.testing.assert_array_equal(found[frame.g == "never"], [limit] * 5)


def test_cells_cascades_and_dummies_made_by_hand_are_found():
    frame = responses()
    # Apart from its rows of "never", "late" is always true.
    frame["late"] = (frame.g == "never") | (frame.yes & (ROWS > 470))
    frame.loc[(frame.g == "b") & (frame.h == "u"), "yes"] = True
    fit = js.Probit("yes ~ x + late + g * h", frame.query("g != 'always'")).fit()
    assert list(fit.omitted.query("reason == 'perfect'").name) == ["g=never", "g=b, h=u", "late=1"]
    rest = frame[~frame.late & (frame.g != "always") & ((frame.g != "b") | (frame.h != "u"))]
    assert fit.loglik == pytest.approx(js.Probit("yes ~ x + g * h", rest).fit().loglik)
    np.testing.assert_array_equal(
        fit.predict()[frame.late], frame.yes[frame.late & (frame.g != "always")]
    )

    frame = responses().query("g != 'always'")
    frame = frame.join(pd.get_dummies(frame.g))
    fit = js.Probit("yes ~ x + b + c + d", frame).fit()
    assert list(fit.omitted.name) == ["a combination of b, c, d", "d"]
    assert_same(fit, js.Probit("yes ~ x + b + c", frame[~frame.never]).fit())
    assert (fit.predict()[frame.never] == 0).all()


def test_the_limit_keeps_the_knots_and_means_of_all_rows():
    frame = responses()
    frame = frame.assign(no=1.0 * (frame.g == "never"), x=frame.x.mask(frame.g == "never", 5.0))
    model = js.Probit("yes ~ bs(x, df=4) + scale(w) + no", frame)
    fit, held = model.fit(), model.fit(fixed={"outcome[no]": -200})
    assert_same(fit, held, rtol=1e-4)
    assert (fit.predict()[frame.no == 1] == 0).all()


def test_margins_pass_over_a_base_level_without_an_estimate():
    frame = responses().replace({"g": {"never": "a"}})
    fit = js.Probit("yes ~ x + g", frame).fit()
    by_hand = js.Probit("yes ~ x + g", frame[frame.g != "a"]).fit()
    for options in ({"kind": "latent"}, {"at": "mean"}):
        effects = fit.margins(**options).params
        np.testing.assert_allclose(
            effects.drop("g=a"), by_hand.margins(**options).params, atol=1e-6
        )
    assert np.isnan(fit.margins("latent").params["g=a"])


@pytest.mark.parametrize(
    "build",
    [
        lambda d, more: js.Treatment("y ~ x", f"s ~ x + w + {more}", d),
        lambda d, more: js.Roy("y ~ x", f"s ~ x + w + {more}", d),
        lambda d, more: js.Heckman("yes ~ x", f"s ~ x + w + {more}", d, outcome_type="binary"),
    ],
)
def test_other_systems_keep_the_rows_in_their_other_equations(build):
    frame = responses().assign(y=lambda d: d.y.fillna(d.hours - d.x))
    frame = frame.assign(sure=1.0 * (frame.g == "always"), no=1.0 * (frame.g == "never"))
    fit = build(frame, "sure + no").fit(start="twostep")
    far = build(frame, "offset(12 * (sure - no))").fit(start=fit.params.to_dict())
    assert_same(fit, far)
    if fit.model.posed.has_two_step:
        for cov in ("heckman", "robust"):
            assert_same(fit.model.fit("twostep", cov=cov), far.model.fit("twostep", cov=cov))
    if isinstance(fit.model, js.Roy):
        assert_same(fit.treatment_effects(), far.treatment_effects())
    elif isinstance(fit.model, js.Heckman):
        found, expected = (
            x.predict(kind="conditional", level=0.9)[frame.no == 0] for x in (fit, far)
        )
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: js.Probit("yes ~ g + I(hours + 0.1)", d),
        lambda d: js.Probit("yes ~ x + I(hours > 0)", d),
        lambda d: js.OrderedProbit("grade ~ x + top", d.assign(top=d.grade == 2)),
    ],
)
def test_other_separation_is_still_an_error(build):
    with pytest.raises(js.EstimationError, match="does not exist"):
        build(responses()).fit()


def test_strict_is_a_key_of_fit_configs_and_of_the_command_line():
    table = Estimation(model="Probit", formula="s ~ x + I(2 * x)", strict=True)
    assert "strict" in Estimation.valid_keys({}) and "strict" not in StudyEstimation.valid_keys({})
    arguments, options = split_options(js.Probit, "ml", table.arguments, {"strict": True})
    assert options == table.options == {"strict": True}
    with pytest.raises(js.DataError, match="strict=True"):
        js.Probit(data=simulated(), **arguments).fit(**options)
