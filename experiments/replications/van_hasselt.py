"""van Hasselt (2008): Tables 1 and 2, Figures 1 to 6, and the designs as studies."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from figures import judged, markdown, posterior_mean

import jaxsel as js
from jaxsel.studies.config.reading import find_config, parse_config, read_toml
from jaxsel.studies.running.study import Study

#: Model -> (mean, sd) of the returns to education and experience.
PUBLISHED = {
    "selection": ("Table 1", (0.108, 0.015), (0.042, 0.015)),
    "independent": ("Table 1", (0.107, 0.014), (0.042, 0.013)),
    "mixture": ("Table 2", (0.105, 0.011), (0.025, 0.013)),
    "dirichlet": ("Table 2", (0.104, 0.010), (0.024, 0.012)),
}
DESIGNS = {"normal": 0.5, "mixture": 0.5 * (2 / 3.89) ** 0.5, "skewed": 0.5 / 1.0625}


def draw_figures(path: Path) -> None:
    """A row per design: the slope, the correlation, the components and the error density."""
    figure, rows = plt.subplots(3, 4, figsize=(12, 7.5), layout="constrained")
    for (design, rho), axes in zip(DESIGNS.items(), rows, strict=True):
        study = Study(parse_config(read_toml(find_config(f"van_hasselt_{design}"))))
        model = js.Heckman("y ~ x2", "s ~ x1", study.data_set(0, 0), errors=js.DirichletProcess())
        posterior = model.sample(ess=400)
        for ax, label, truth in zip(axes, ("outcome[x2]", "rho"), (1.0, rho), strict=False):
            ax.hist(posterior.draws[label], 40, density=True, color="#8fb3d9")
            ax.axvline(truth, color="#b2182b")
            ax.set(xlabel=f"{label} (red: truth)")
        errors = posterior.error_distribution()
        shares = errors.components()[:10]
        axes[2].bar(shares.index, shares, color="#8fb3d9")
        axes[2].set(xlabel="components", xticks=shares.index)
        axes[0].set(ylabel=f"{design} errors")
        errors.plot(ax=axes[3])
    figure.savefig(path, dpi=80)


def bayes_factors(normal: js.Posterior) -> pd.DataFrame:
    """The comparison over the number of components that sections 3.2 and 6 propose."""
    formulas = {name: normal.model.arguments[name] for name in ("outcome", "selection")}
    laws = {f"mixture of {k}": js.Mixture(k) for k in (2, 3, 4)}
    posteriors = {
        name: js.Heckman(**formulas, data=js.datasets.mroz(), errors=law).sample(2500)
        for name, law in (laws | {"Dirichlet process": js.DirichletProcess()}).items()
    }
    columns = ["log_marginal_likelihood", "std_error", "log_bayes_factor", "probability"]
    return js.compare({"normal": normal} | posteriors)[columns].reset_index()


def section(out: Path, replications: int | None) -> str:
    results = {}
    for name in ("van_hasselt_table1", "van_hasselt_table2"):
        results |= js.run(name, out / name).results
    figures = [
        posterior_mean(source, f"{model}: {label}", results[model].draws[label], *pair)
        for model, (source, *pairs) in PUBLISHED.items()
        for label, pair in zip(("outcome[educ]", "outcome[exper]"), pairs, strict=True)
    ]
    ratio, shares = (
        results["selection"].savage_dickey(),
        results["dirichlet"].error_distribution().components(),
    )
    draw_figures(out / "van_hasselt.png")
    studies = pd.concat(
        js.run(f"van_hasselt_{design}", out / design, replications=replications).table.assign(
            errors=design
        )
        for design in DESIGNS
    ).query("parameter in ['outcome[x2]', 'rho', 'components']")
    columns = [
        "errors",
        "estimator",
        "parameter",
        "truth",
        "mean",
        "mean_mcse",
        "empirical_se",
        "coverage",
        "used",
    ]
    return f"""## van Hasselt (2008)

The paper does not state its hyperparameters, so these runs use our default priors.

{markdown(judged(figures).drop(columns="slack"))}
Under mixtures our return to education stays near the normal model's, as does the selection-t
maximum (0.108). The paper's lower mean and narrower spread would follow from a tighter prior on the
intercept, but we could not confirm that.

The log Bayes factor for rho = 0 is {ratio.value:.2f} (error {ratio.std_error:.2f}); the paper's
12.01 is 2.49 in logs, and depends on its prior. One to four components have posterior probability
{", ".join(f"{share:.2f}" for share in shares[:4])};
the paper has 0.25, 0.25 and 0.21 for two to four.

The paper proposes Bayes factors over the number of components, and gives none. Ours, by bridge
sampling, with equal prior odds:

{markdown(bayes_factors(results["selection"]))}
Figures 1 to 6, on one data set from each design.

![Posteriors under the Dirichlet process](van_hasselt.png)

The same designs as studies, beside the normal model by maximum likelihood:

{markdown(studies[columns])}"""
