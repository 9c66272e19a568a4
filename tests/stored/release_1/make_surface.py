"""Made surface/, the record of what the manual of release 22bcf4b offers to programs.

PYTHONPATH=CHECKOUT_OF_22bcf4b:tests/support python tests/stored/release_1/make_surface.py
"""

import inspect
import pkgutil
import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import typer
from make_results import write_json

import jaxsel as js
from jaxsel.cli.commands import app
from jaxsel.results.error_distribution import ErrorDistribution
from jaxsel.results.evidence import Evidence
from jaxsel.results.predictive import Predictive
from jaxsel.results.tables import SideBySide
from jaxsel.studies import schema
from jaxsel.studies.config import shipped_configs
from jaxsel.studies.run import Outcome

DOCS = Path(js.__file__).parents[1] / "docs"
MODEL_METHODS = ("fit", "sample", "prior_predictive", "to_numpyro")
EQUATION_KINDS = ("continuous", "binary", "censored", "ordered", "count", "duration")


def arguments(function):
    """Each as "kind name" or "kind name=default"."""
    listed = []
    for item in inspect.signature(function).parameters.values():
        default = "" if item.default is item.empty else f"={item.default!r}"
        if item.name != "self":
            listed.append(f"{item.kind.name} {item.name}{default}")
    return listed


def importable():
    """Path -> arguments, or None for what programs do not call."""
    paths = [f"jaxsel:{name}" for name in js.__all__] + ["jaxsel:datasets.mroz"]
    paths += [f"jaxsel.priors:{part.__name__}" for part in js.priors.Part.__subclasses__()]
    paths.append("jaxsel.priors:Prior")
    for name in js.MODEL_NAMES:
        paths += [f"jaxsel:{name}.{m}" for m in MODEL_METHODS if hasattr(getattr(js, name), m)]
    architecture = (DOCS / "architecture.md").read_text()
    for module, names in re.findall(r"^from (jaxsel\S+) import (.+)$", architecture, re.M):
        paths += [f"{module}:{name}" for name in names.split(", ")]
    paths += [f"jaxsel.mcmc.gibbs:Gibbs.{name}" for name in ("prepare", "init", "step")]
    record = {}
    for path in paths:
        item = pkgutil.resolve_name(path)
        is_fault = inspect.isclass(item) and issubclass(item, Exception)
        called = callable(item) and not is_fault and item not in (js.Fit, js.Posterior)
        record[path] = arguments(item) if called else None
    bases = ["jaxsel.models.system.model:SystemModel", "jaxsel.models.family.model:FamilyModel"]
    return record | dict.fromkeys(bases)


def members():
    """Class.member -> arguments, or None for an attribute, of what programs are given back."""
    manual = (DOCS / "api.md").read_text()
    names = {Evidence: Evidence._fields, ErrorDistribution: ("components", "dependence", "plot")}
    for kind in (js.Fit, js.Posterior, Outcome, Predictive, SideBySide):
        owners = kind.__name__ + ("|Result" if kind in (js.Fit, js.Posterior) else "")
        names[kind] = re.findall(rf"^### `(?:{owners})\.(\w+)", manual, re.M)
        if is_dataclass(kind):
            names[kind] += [f.name for f in fields(kind) if f"\n    {f.name}: " in manual]
    record = {}
    for kind, own in names.items():
        for name in own:
            item = getattr(kind, name, None)
            called = inspect.isfunction(item)
            record[f"{kind.__name__}.{name}"] = arguments(item) if called else None
    return record


def config_tables():
    """(Kind of config, place, the values that decide which keys a table has, those keys)."""
    tables = [
        ("study", "", schema.StudyConfig, {}),
        ("study", "simulator", schema.Simulator, {}),
        ("study", "simulator.errors", schema.Errors, {}),
        ("fit", "", schema.FitConfig, {}),
        ("fit", "read", schema.Reading, {}),
    ]
    for law in schema.Covariate.KEYS:
        tables.append(("study", "simulator.covariates.x", schema.Covariate, {"law": law}))
    for kind in EQUATION_KINDS:
        tables.append(("study", "simulator.equations.y", schema.SimulatedEquation, {"kind": kind}))
    for name in js.MODEL_NAMES:
        methods = ["bayes", *getattr(js, name).sampling_methods]
        if name not in ("Changepoint", "MultinomialProbit"):
            methods.append("ml")
        if name == "Heckman":
            methods.append("twostep")
        for method in methods:
            given = {"model": name, "method": method}
            tables.append(("study", "estimators.a", schema.StudyEstimation, given))
            tables.append(("fit", "models.a", schema.Estimation, given))
    return [
        [config, place, given, " ".join(dict.fromkeys(table.valid_keys(given)))]
        for config, place, table, given in tables
    ]


def flags():
    program = typer.main.get_command(app)
    return {
        name: [flag for item in command.params for flag in item.opts if flag.startswith("--")]
        for name, command in {"": program, **program.commands}.items()
    }


def faults():
    """Each error or warning, with the classes that catch it."""
    kinds = [getattr(js, name) for name in js.__all__ if name.endswith(("Error", "Warning"))]
    return {kind.__name__: [base.__name__ for base in kind.__mro__[1:]] for kind in kinds}


if __name__ == "__main__":
    (Path(__file__).parent / "surface").mkdir(exist_ok=True)
    write_json("surface/importable.json", importable())
    write_json("surface/members.json", members())
    write_json("surface/faults.json", faults())
    write_json("surface/flags.json", flags())
    write_json("surface/shipped_configs.json", {"names": list(shipped_configs())})
    tables = {" ".join([t[0], t[1], *t[2].values()]).strip(): t for t in config_tables()}
    write_json("surface/config_keys.json", tables)
