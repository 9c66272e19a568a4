"""Writes api.md from the docstrings: python docs/make_api.py."""

import inspect
from pathlib import Path
from typing import Any

import jaxsel as js
from jaxsel.results.bounds import Bounds
from jaxsel.results.predictive import Predictive
from jaxsel.results.sensitivity import Sensitivity
from jaxsel.results.tables import SideBySide
from jaxsel.studies.referee.report import RefereeReport
from jaxsel.studies.run import Outcome

HEAD = """# API reference

Made from the docstrings by `python docs/make_api.py`. All names are in `jaxsel`, imported as `js`.
The pure JAX functions beneath them are in [Architecture](architecture.md).
"""
_INTERNAL = {"mixing_doubts", "propagate", "transform", "warn", "to_dict", "moments", "matrix"}
_INTERNAL |= {"uncertainty", "with_records"}


def _signature(item: Any) -> str:
    if isinstance(item, property) or (inspect.isclass(item) and issubclass(item, Exception)):
        return ""
    signature = inspect.signature(item)
    own = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return str(inspect.Signature(own))


def _entry(name: str, item: Any, called: bool = True) -> str:
    """The opening prose as it is, and any list of arguments as a block that keeps its layout."""
    text = inspect.getdoc(item) or ""
    cut = min(
        (text.index(h) for h in ("Args:", "Attributes:", "Example:") if h in text), default=None
    )
    listed = "" if cut is None else f"\n\n```text\n{text[cut:]}\n```"
    return (
        f"### `{name}{_signature(item) if called else ''}`\n\n{text[:cut].strip()}{listed}".strip()
        + "\n"
    )


def _members(kind: type, names: Any = None) -> list[str]:
    found = inspect.getmembers(kind, lambda x: inspect.isfunction(x) or isinstance(x, property))
    public = [(n, x) for n, x in found if n[0] != "_" and n not in _INTERNAL]
    return [_entry(f"{kind.__name__}.{n}", x) for n, x in public if names is None or n in names]


def page() -> str:
    public = {name: getattr(js, name) for name in js.__all__}
    models = {name: public[name] for name in js.MODEL_NAMES}
    faults = {n: x for n, x in public.items() if inspect.isclass(x) and issubclass(x, Exception)}
    taken = {*models, *faults, "Fit", "Posterior", "Prior", "priors", "datasets"}
    parts = js.priors.Part.__subclasses__()
    shared = {n for n in dir(js.Fit) if getattr(js.Fit, n) is getattr(js.Posterior, n, None)}
    sections = {
        "Models": [_entry(name, kind) for name, kind in models.items()],
        "Estimating": _members(
            js.Heckman, ("fit", "sample", "sensitivity", "prior_predictive", "to_numpyro")
        ),
        "Results": [
            *(
                _entry(kind.__name__, kind, False)
                for kind in (js.Fit.__base__, js.Fit, js.Posterior)
            ),
            *_members(js.Fit.__base__, shared),
            *(
                x
                for kind in (js.Fit, js.Posterior)
                for x in _members(kind, set(dir(kind)) - shared)
            ),
            _entry("Bounds", Bounds, False),
            *_members(Bounds, ("effect_interval",)),
        ],
        "Functions": [
            *(_entry(name, item) for name, item in public.items() if name not in taken),
            _entry("datasets.mroz", js.datasets.mroz),
        ],
        "What they return": [
            text
            for kind in (Outcome, Predictive, SideBySide, Sensitivity, RefereeReport)
            for text in (_entry(kind.__name__, kind, False), *_members(kind))
        ],
        "Priors": [_entry("Prior", js.Prior), *(_entry(f"priors.{x.__name__}", x) for x in parts)],
        "Errors and warnings": [_entry(name, kind) for name, kind in faults.items()],
    }
    return "\n".join(
        [HEAD, *(f"## {name}\n\n" + "\n".join(texts) for name, texts in sections.items())]
    )


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
