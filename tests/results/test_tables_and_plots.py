"""Tables and plots of models with many dummies."""

import re
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxsel as js
from jaxsel.results import latex as tex
from jaxsel.results.naming import Factor, names_of
from jaxsel.results.plots import plot_profile
from jaxsel.results.tables import SideBySide, aligned
from jaxsel.studies.reporting.plots import plot_measure

from release_cases import FOLDER, open_stored
from stated import stated_fit


@cache
def fits():
    rng, rows = np.random.default_rng(0), np.arange(1200)
    jobs = ["Clerks", "Managers & senior officials in large firms", "Sales, 5% of $"]
    data = dict(zip(["y", "educ", "z"], rng.normal(size=(3, 1200)), strict=True))
    data |= {"year": 1960 + rows % 61, "job": rng.choice(jobs, 1200), "s": rows % 4 > 0}
    short = stated_fit(js.Heckman("y ~ educ + job", "s ~ z + educ", data))
    long = stated_fit(js.Heckman("y ~ educ + I(educ**2) + job + C(year)", "s ~ z + educ", data))
    return {"Short": short, "Long": replace(long, cov_type="cluster, 61 clusters")}


def titles(**options):
    return [row[0] for row in js.side_by_side(fits(), **options).body if row[0]]


@pytest.mark.parametrize(
    ("column", "factors"),
    [
        ("C(g, levels=[1, 2])[T.2]:x", [("C(g, levels=[1, 2])", "2"), ("x", None)]),
        ("band[T.(10.0, 30.0]]:g[a]", [("band", "(10.0, 30.0]"), ("g", "a")]),
        ("C(t)[T.2020-01-01 10:30:00]", [("C(t)", "2020-01-01 10:30:00")]),
        ("I(g == 'a):[b]')", [("I(g == 'a):[b]')", None)]),
    ],
)
def test_labels_are_taken_apart(column, factors):
    (name,) = names_of([{f"outcome[{column}]": "coefficient"}])
    assert name.factors == tuple(Factor(*factor) for factor in factors)


def test_rows_are_chosen_by_label_term_equation_or_pattern():
    hidden = ["outcome[job dummies]", "outcome[year dummies]"]
    assert titles(keep=["rho", "educ"]) == ["outcome[educ]", *hidden, "selection[educ]", "rho"]
    assert titles(keep="I(educ**2)") == ["outcome[I(educ ** 2)]", *hidden]
    assert titles(keep="selection", drop="Inter*") == ["selection[z]", "selection[educ]"]
    nineties = [f"outcome[C(year)[T.{year}]]" for year in range(1990, 2000)]
    for pattern in ("C(year)[T.199*", re.compile(r"T\.199")):
        assert titles(keep=pattern) == [*nineties, hidden[0]]
    assert titles(drop="year") == titles(drop="C(year)") == titles(drop="outcome[C(year)]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["edcu"]}, "'edcu'.*keep=.*educ"),
        ({"drop": "*"}, "no parameter to show"),
        ({"drop": [1]}, "labels, terms or patterns"),
        ({"rename": {"yaer": "Year"}}, "rename="),
        ({"rename": ["educ"]}, "dict of old and new"),
    ],
)
def test_a_choice_that_matches_nothing_is_refused(options, message):
    with pytest.raises(js.OptionError, match=message):
        js.side_by_side(fits(), **options)


def test_a_table_for_a_paper():
    rho = "\N{GREEK SMALL LETTER RHO}"
    words = {"outcome": "Wage", "year": "Year", "job": "Job", "rho": rho, "selection[z]": "Kids"}
    table = js.side_by_side(fits(), keep=["job", "z", "rho"], rename=words)
    assert [row[0] for row in table.body if row[0]] == [
        *("Wage", "Job: Managers & senior officials in large firms", "Job: Sales, 5% of $"),
        *("Year dummies", "selection", "Kids", "Other parameters", rho),
    ]
    assert ["Year dummies", "No", "Yes"] in table.body
    assert table.footer[1:3] == [
        ["Standard errors", "Hessian", "clustered"],
        ["", "", "61 clusters"],
    ]
    latex = table.to_latex()
    assert latex.isascii()
    assert r"$\rho$ & 0.4000\rlap{$^{***}$}" in latex
    assert latex.count("{") == latex.count("}")
    for line in latex.splitlines():
        if line.endswith(r"\\") and not line.startswith(r"\multicolumn{3}"):
            assert len(re.findall(r"(?<!\\)&", line)) == 2


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("C(g)[T.a_b] & 5%", r"C(g){[}T.a\_b{]} \& 5\%"),
        ("I(x**2) ^ y", r"I(x{*}{*}2) \textasciicircum{} y"),
        ("a--b", "a-{}-b"),
        ("?`x", r"?\textasciigrave{}x"),
        ("I(job == 'farm')", "I(job == `farm')"),
        ('mother\'s "age"', "mother's ``age''"),
        ("e\N{COMBINING ACUTE ACCENT}", "é"),
        ("\N{GREEK PHI SYMBOL}₁ ≈ x²", r"$\phi$$_1$ $\approx$ x$^2$"),
    ],
)
def test_latex_prints_a_name_as_it_is(name, written):
    assert tex.escaped(name) == written


@pytest.mark.parametrize(
    ("cell", "written"),
    [
        ("-2.20e-08**", r"\llap{$-$}2.20${}\times10^{-8}$\rlap{$^{**}$}"),
        ("(3.10e+12)", r"(3.10${}\times10^{12}$)"),
        ("[-0.27, 0.42]", "[$-$0.27, 0.42]"),
        ("two-way, 5 and 6 clusters", "two-way, 5 and 6 clusters"),
    ],
)
def test_latex_sets_numbers_as_mathematics(cell, written):
    assert tex.numeric(cell) == written


def test_tiny_and_huge_numbers_keep_their_digits():
    found = [aligned(value, 3) for value in (-2.2e-8, 3e12, 0.0, np.inf, np.nan)]
    assert found == ["-2.20e-08", "3.00e+12", "0", "inf", "."]


def test_a_narrow_latex_table_wraps_its_note_and_keeps_its_headings_as_text():
    note = "Standard errors, or posterior standard deviations, in parentheses."
    lines = SideBySide(["", "1e+05"], [["x", "0.1"]], [], note).to_latex().splitlines()
    assert lines[2] == r" & 1e+05 \\"
    assert lines[-3:-1] == [
        r"\multicolumn{2}{l}{\footnotesize Standard errors, or posterior} \\",
        r"\multicolumn{2}{l}{\footnotesize standard deviations, in parentheses.} \\",
    ]


def test_a_factor_has_one_axis_and_no_words_overlap():
    figure = Figure()
    axes = js.plot_coefficients(fits(), figure=figure)
    (years,) = [ax for ax in axes if ax.get_title() == "outcome[year]"]
    assert [x.get_text() for x in years.get_xticklabels()] == list(map(str, range(1961, 2021)))
    estimates = fits()["Long"].params.filter(like="C(year)")
    np.testing.assert_array_equal(years.lines[60].get_ydata(), estimates)
    figure.draw_without_rendering()
    texts = [ax.title for ax in axes] + years.get_xticklabels() + figure.legends
    boxes = [text.get_window_extent() for text in texts]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_the_interval_of_a_steep_profile_can_be_seen():
    grid = pd.Index(np.linspace(-1, 1, 201), name="rho")
    profile = pd.Series(-5000 - 2000 * (grid - 0.5) ** 2, grid)
    modes = pd.DataFrame({"rho": [0.5], "loglik": [-5000.0]})
    ax = plot_profile(profile, modes, Figure().add_subplot())
    assert ax.lines[2].get_ydata()[0] == -5001.92
    assert 1.92 / np.ptp(ax.get_ylim()) > 0.1
    assert 0.3 < ax.get_xlim()[0] < 0.469 < 0.531 < ax.get_xlim()[1] < 0.7


def test_a_study_plot_has_its_nominal_level():
    summary = pd.read_csv(FOLDER / "study" / "summary.csv")
    (ax,) = plot_measure(Figure(), summary, "coverage", ["rho"], {"coverage": 0.9})
    assert ax.lines[-1].get_xdata()[0] == 0.9
    assert ax.get_xlim()[0] < 0.9


def test_each_column_says_how_its_errors_were_computed():
    results = [open_stored(name) for name in ("heckman_twostep", "linear_draws")]
    assert ["Standard errors", "two-step", "posterior s.d."] in js.side_by_side(results).footer
