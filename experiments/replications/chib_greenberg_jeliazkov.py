"""Chib, Greenberg and Jeliazkov (2009): Table 3, Figure 6, the four models, and section 5."""

from pathlib import Path

import numpy as np
import pandas as pd
import wage_evidence
import wage_importance
from figures import Figure, judged, markdown, posterior_mean

import jaxsel as js

#: Table 3: label, mean and sd. omega[a,b] is a covariance of the errors.
TABLE_3 = pd.read_csv(Path(__file__).with_suffix(".csv"), index_col="label")
#: Log marginal likelihoods, with their numerical errors.
EVIDENCE = {
    "semiparametric": (-4236.44, 0.144),
    "smooth_education": (-4236.43, 0.075),
    "linear": (-4237.405, 0.012),
    "quadratic": (-4244.58, 0.012),
}


def draws_of(draws: pd.DataFrame, label: str) -> pd.Series:
    if not label.startswith("omega"):
        return draws[label]
    first, second = label[6:-1].split(",")
    return (
        draws[f"sigma[{first}]"]
        * draws[f"sigma[{second}]"]
        * draws.get(f"rho[{first},{second}]", 1)
    )


def three_estimates(
    results: dict[str, js.Posterior],
    ours: dict[str, float],
    importance: dict[str, tuple[float, float]],
) -> pd.DataFrame:
    rows = []
    for name, (published, _) in EVIDENCE.items():
        second = wage_evidence.log_marginal_likelihood(results[name])
        third, error = importance[name]
        figures = [f"{value:.2f}" for value in (published, ours[name], second)]
        rows.append([name, *figures, f"{third:.2f} ({error:.3f})"])
    columns = ["model", "published", "ours", "bridge sampling", "importance sampling (error)"]
    return pd.DataFrame(rows, columns=columns)


def section(out: Path, replications: int | None) -> str:
    results = js.run("chib_greenberg_jeliazkov_wages", out / "wages").results
    main = results["semiparametric"]
    figures = [
        posterior_mean("Table 3", label, draws_of(main.draws, label), *row)
        for label, row in TABLE_3.iterrows()
    ]
    evidence = {}
    for name, (value, error) in EVIDENCE.items():
        ours = results[name].log_marginal_likelihood()
        label, evidence[name] = f"log marginal likelihood, {name}", ours.value
        figures.append(
            Figure("Section 6", label, value, ours.value, np.hypot(error, ours.std_error))
        )
    women = js.datasets.mroz()
    importance = {name: wage_importance.log_marginal_likelihood(women, name) for name in EVIDENCE}
    odds = np.exp(importance["semiparametric"][0] - importance["smooth_education"][0])
    main.plot_smooths()[0].figure.savefig(out / "wage_functions.png", dpi=75)

    name = "chib_greenberg_jeliazkov_simulation"
    study = js.run(name, out / "six_functions", replications=replications or 10).table
    errors = study[study.parameter.str.startswith("rmse") & (study.estimator == "collapsed")]
    errors = errors.pivot(index="parameter", columns="n", values="mean")
    mixing = study[study.parameter.isin(["y1[Intercept]", "rho[y1,y2]", "rho[y1,y3]", "sigma[y1]"])]
    mixing = mixing.pivot(index=["parameter", "estimator"], columns="n", values="inefficiency")
    return f"""## Chib, Greenberg and Jeliazkov (2009)

{markdown(judged(figures).drop(columns="slack"))}
The two models with smooth terms come out above the paper's, so the marginal likelihoods are also
computed in two other ways, in NumPy and SciPy. `wage_evidence.py` takes our draws, writes the
likelihood and the prior afresh, and joins them by bridge sampling. `wage_importance.py` takes only
the data, and uses importance sampling with no Markov chain.

{markdown(three_estimates(results, evidence, importance))}
The paper finds six smooth terms and a smooth effect of education alone equally probable. By the
last column, the odds are about {odds:.0f} to 1 for the six. We do not know the cause of the gap.

The wage intercept's inefficiency factor is {main.table().inefficiency["wage[Intercept]"]:.1f},
where the paper has 43.9, because coefficients and functions are drawn in one block. Figure 6:

![The six estimated functions](wage_functions.png)

Section 5 is published as box plots. Ours are means over {study.used.max()} replications, by n. The
functions' root mean squared errors:

{markdown(errors.reset_index())}
Inefficiency factors, with the missing outcomes integrated out and simulated:

{markdown(mixing.reset_index())}"""
