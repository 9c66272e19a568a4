"""Made results.zip and results.json with jaxsel 0.2.0: the kinds of result that 0.1.0 lacked.

    PYTHONPATH=tests/support python tests/stored/release_2/make_results.py

It ran under Python 3.11 and JAX 0.10.2. The files stand for what users have stored, so never make
them again with later code.
"""

import json
import tempfile
import warnings
import zipfile
from pathlib import Path

import jaxsel as js

from panels import panel_model, simulated_panel
from release_cases import BRIEF, as_record, facts_of, heckman, simulated, tables_of, women

HERE = Path(__file__).parent


def banded():
    data = women().assign(band=lambda d: (d.lwage > 0.8) * 1 + (d.lwage > 1.5))
    selection, edges = "inlf ~ educ + kidslt6 + age", [-float("inf"), 0.8, 1.5, float("inf")]
    return js.Heckman("band ~ educ", selection, data, outcome_type="interval", edges=edges).fit()


#: Results that can predict, and then those that cannot.
PREDICTING = {
    "copula": lambda: heckman(errors=js.Copula("gumbel", rotation=90, margin="t")).fit(),
    "varying": lambda: heckman(sigma="~ exper", rho="~ educ").fit(),
    "fixed": lambda: heckman().fit(fixed={"rho": 0.4}),
    "omitted": lambda: js.Probit("inlf ~ educ + I(2 * educ) + C(kidslt6)", women()).fit(),
    "banded": banded,
    "skew_probit": lambda: js.SkewProbit("inlf ~ educ + kidslt6", women()).fit(),
    "panel": lambda: panel_model(simulated_panel(80)).fit(),
    "panel_twostep": lambda: panel_model(simulated_panel(80)).fit("twostep"),
    "panel_draws": lambda: panel_model(simulated_panel(80)).sample(**BRIEF),
    "regimes": lambda: js.MultinomialSelection("gain ~ x", "mode ~ x + w", simulated()).fit(),
}
OTHERS = {
    "lee": lambda: js.LeeBounds("lwage ~ city", women(), by="copies").fit(),
    "manski": lambda: js.ManskiBounds("I(lwage > 1) ~ city", women(), limits=(0, 1)).fit(),
    "averages": lambda: heckman().fit().average(over="town"),
}


def record_of(name, result):
    record = {
        "facts": facts_of(result),
        "summary": str(result.summary()),
        "tables": {key: as_record(table) for key, table in tables_of(result).items()},
    }
    if name in PREDICTING:
        record["predict"] = as_record(result.predict().iloc[::40])
    return record


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.JaxselWarning)
    lines = []
    with (
        zipfile.ZipFile(HERE / "results.zip", "w", zipfile.ZIP_LZMA) as archive,
        tempfile.TemporaryDirectory() as work,
    ):
        for name, make in (PREDICTING | OTHERS).items():
            result, path = make(), Path(work, f"{name}.nc")
            result.save(path)
            archive.write(path, path.name)
            lines.append(f"{json.dumps(name)}: {json.dumps(record_of(name, result))}")
            print(name, result.status, flush=True)
    (HERE / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
