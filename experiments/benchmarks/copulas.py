"""A compiled copula fit beside the normal one, on MEPS. Each includes the search for maxima."""

import warnings

import harness

import jaxsel as js

#: A copula fit should take at most so many times the normal fit.
TARGET = 3
COPULAS = [
    *(js.Copula(family) for family in ("gaussian", "frank", "amh", "fgm")),
    *(js.Copula(x, turn) for x in ("clayton", "gumbel", "joe") for turn in (0, 90, 180, 270)),
]


def main() -> None:
    warnings.simplefilter("ignore", js.JaxselWarning)  # Three of them end at independence.
    data, rows = harness.meps(), {}
    laws = {"normal": "normal"} | {f"{x.family} {x.rotation}": x for x in COPULAS}
    for name, errors in laws.items():
        model = js.Heckman(harness.MEPS_OUTCOME, harness.MEPS_SELECTION, data, errors=errors)
        seconds, compiling, _ = harness.steady(model.fit, repeats=7)
        rows[name] = {"ms_per_fit": 1000 * seconds, "compile": compiling}
    for row in rows.values():
        row["ratio"] = row["ms_per_fit"] / rows["normal"]["ms_per_fit"]
    harness.show(f"Fits on MEPS. The target is a ratio of at most {TARGET}.", rows)


if __name__ == "__main__":
    main()
