"""Designs that Obrizan (2010) and Li and Tobias (2010) ran once, here as studies."""

from pathlib import Path

import pandas as pd
from figures import markdown

import jaxsel as js

MEASURES = ["parameter", "truth", "mean", "mean_mcse", "coverage", "coverage_mcse", "used"]


def section(out: Path, replications: int | None) -> str:
    def study(name: str) -> pd.DataFrame:
        return js.run(name, out / name, replications=replications).table

    obrizan = study("obrizan_table1_1").query("estimator == 'obrizan'")
    weak = study("li_tobias_weak_instruments").query("parameter == 'outcome[x]'")
    system = study("two_selections")
    system = system[system.parameter.str.match("rho|y|z")]
    return f"""## Obrizan (2010), Table 1.1

The table reports one data set. Its design, sampler and N(0, 1) priors as a study; that prior pulls
the larger coefficients towards zero.

{markdown(obrizan[MEASURES])}
## Li and Tobias (2010), section 2.5.3

The effect of x, under priors centred on 0 and on -3. On their one pair of data sets the posterior
means are 0.728 and 0.710 with the strong instrument, and 0.338 and -0.725 with the weak one.

{markdown(weak[["strength", "estimator", *MEASURES]])}
## Two selection and two outcome equations

The system that Obrizan's sampler allows for, in the config `two_selections`.

{markdown(system[MEASURES])}"""
