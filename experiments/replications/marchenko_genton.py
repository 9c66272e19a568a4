"""Marchenko and Genton (2012): Figures 1 and 2, and Tables 1 to 8 beside ours.

marchenko_genton.csv holds the published figures. The rows gamma_1 and gamma_2 of Table 1 are read
as swapped, as Tables 3 and 4 show them to be, and one cell of Table 5 was not legible.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from figures import Figure, judged, markdown

import jaxsel as js
from jaxsel.latent.laws.student import Student

PUBLISHED = pd.read_csv(Path(__file__).with_suffix(".csv"))

EXPLANATION = """\
- **Tables 2 and 4, two-step.** Without an exclusion restriction, the two-step rho falls outside
  [-1, 1] in up to a fifth of the replications, and we keep them as they are. Table 2 is matched by
  leaving them out (at rho = 0.7, log sigma then has bias -0.026 and MSE 0.0062, against the
  published -0.0275 and 0.0063). Table 4 is near what setting sigma to |lambda| in them gives.
- **Tables 6 and 7.** Table 6 levels off at 97.5%, and its powers are ours times about 0.975
  throughout, as if 2.5% of the paper's fits had failed and were counted as not rejecting. That may
  also be behind Table 7 at rho = 0.7.
"""


FIGURES = """\
![The inverse Mills ratio under t errors](marchenko_genton_1.png)
![Its derivative](marchenko_genton_2.png)

Figures 1 and 2 show the selection term of the conditional mean (13), and its slope, which enters
marginal effects. At a negative index v the normal model's term is too small and its slope too
flat, as the paper says, and both gaps close as nu grows. The slope is by automatic
differentiation. It equals -lambda (v + lambda) (nu - 1) / (nu + v^2), and not the formula printed
after (13), which holds for the ratio of the t density to its distribution function.
"""


def mills_figures(out: Path) -> None:
    """From the function that `predict(kind="conditional")` and `margins` use."""
    index, degrees = np.linspace(-4, 4, 161), (3, 5, 10, 30, np.inf)
    ratio = jax.value_and_grad(lambda v, tail: Student().mills_ratio(v, [tail]))
    with jax.enable_x64(True):
        curves = jax.jit(jax.vmap(jax.vmap(ratio, (0, None)), (None, 0)))
        found = jax.device_get(curves(index, 1 / np.array(degrees)))
    colours = [*plt.get_cmap("viridis")(np.linspace(0.8, 0.2, len(degrees) - 1)), "black"]
    for number, name in enumerate([r"$\lambda_\nu(v)$", r"$\lambda'_\nu(v)$"]):
        figure, ax = plt.subplots(figsize=(4.6, 3.4), layout="constrained")
        for nu, curve, colour in zip(degrees, found[number], colours, strict=True):
            ax.plot(
                index, curve, color=colour, label="normal" if np.isinf(nu) else rf"$\nu$ = {nu}"
            )
        ax.set(xlabel="selection index $v$", ylabel=name, title=f"Figure {number + 1}")
        ax.legend(frameon=False)
        figure.savefig(out / f"marchenko_genton_{number + 1}.png", dpi=80)
        plt.close(figure)


def _ours(summary: pd.DataFrame, figure: pd.Series) -> pd.Series:
    chosen = (summary.estimator == figure.estimator) & (summary.parameter == figure.parameter)
    for name, value in (part.split("=") for part in figure.cell.split()):
        chosen &= summary[name] == (value if value.isalpha() else float(value))
    (row,) = summary[chosen].to_dict("records")
    value, error = row[figure.measure], row[f"{figure.measure}_mcse"]
    if figure.measure in ("size", "power"):
        # From the pooled share, so that a share of one still has an error.
        pooled = (value + figure.published) / 2
        error = np.sqrt(pooled * (1 - pooled) / row["used"])
    rounding = 5e-4 if figure.measure in ("size", "power") else 5e-5
    # The paper has as many replications as we do, and so as large a Monte Carlo error.
    return pd.Series({"ours": value, "error": np.sqrt(2 * error**2 + rounding**2 / 3)})


def _table(name: str, out: Path) -> tuple[pd.DataFrame, float]:
    summary = js.run(name, out / name).table
    source = "Table " + name[-1]
    figures = [
        Figure(
            source,
            f"{f.cell}: {f.measure} of {f.parameter}, {f.estimator}",
            f.published,
            *_ours(summary, f),
        )
        for _, f in PUBLISHED[PUBLISHED.config == name].iterrows()
    ]
    return judged(figures), (summary.failed / (summary.failed + summary.used)).max()


def section(out: Path, replications: int | None) -> str:
    """Every figure goes to a file; the page counts them, and lists those that differ.

    These studies are quick, so they always run at the paper's size.
    """
    tables, failures = zip(*(_table(name, out) for name in PUBLISHED.config.unique()), strict=True)
    every = pd.concat(tables).drop(columns="slack")
    every.to_csv(out / "marchenko_genton.csv", index=False)
    counts = every.groupby("source").verdict.agg(figures="size", agree=lambda v: sum(v == "agrees"))
    counts["largest share of failed fits"] = failures
    differing = every[every.verdict == "differs"].drop(columns="verdict")
    mills_figures(out)
    return f"""## Marchenko and Genton (2012)

{FIGURES}
{markdown(counts.reset_index())}
{EXPLANATION}
The figures that differ:

{markdown(differing)}"""
