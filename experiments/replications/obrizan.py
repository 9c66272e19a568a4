"""The design that Obrizan (2010) ran once, here as a study, and a larger system of his kind."""

from pathlib import Path

from figures import MEASURES, markdown

import jaxsel as js


def section(out: Path, replications: int | None) -> str:
    obrizan, system = (
        js.run(name, out / name, replications=replications).table
        for name in ("obrizan_table1_1", "two_selections")
    )
    system = system[system.parameter.str.match("rho|y|z")]
    return f"""## Obrizan (2010)

Table 1.1 reports one data set. Here are its design, sampler and N(0, 1) priors as a study; that
prior pulls rho towards zero, since 500 binary outcomes say little about it.

{markdown(obrizan.query("estimator == 'obrizan'")[MEASURES])}
His sampler allows for several selection and outcome equations. Two of each, in the config
`two_selections`:

{markdown(system[MEASURES])}"""
