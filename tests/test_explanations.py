"""Every warning and status is explained, and the API reference says what each call returns."""

import inspect
import pkgutil
import re
from pathlib import Path

import jaxsel as js
from jaxsel.mle.status import Status
from jaxsel.models.omitted import _CAUTIONS

ROOT = Path(__file__).resolve().parents[1]


def explained_in(section):
    """The names that open a row of a table in that section of the page on warnings."""
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    text = page.split(f"\n## {section}\n")[1].split("\n## ")[0]
    return set(re.findall(r"^\| `(\w+)` \|", text, re.M))


def stated_flags():
    for path in (ROOT / "jaxsel").rglob("*.py"):
        yield from re.findall(r'\bCaution\(\s*"(\w+)"', path.read_text(encoding="utf-8"))
    yield from (flag for flag, _ in _CAUTIONS.values())


def test_every_caution_is_explained():
    flags = set(stated_flags())
    assert {"boundary", "perfect_prediction"} <= flags
    assert flags - explained_in("Cautions") == set()


def test_every_status_of_a_replication_is_explained():
    assert explained_in("Statuses") == {status.name.lower() for status in Status}


def test_every_class_of_warning_and_error_is_explained():
    assert explained_in("Classes of warning") == {x for x in js.__all__ if x.endswith("Warning")}
    errors = {name for name in js.__all__ if name.endswith("Error")}
    assert explained_in("Errors") == errors - {"JaxselError"}


def referenced_callables():
    """The functions and methods that the API reference shows, by name."""
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    site = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    (hidden,) = re.findall(r'filters: \["!(.*)"\]', site)
    for path, options in re.findall(r"^::: (\S+)\n(    options:.*)?", page, re.M):
        entry = pkgutil.resolve_name(path)
        if inspect.isfunction(entry):
            yield path, entry
        elif "members" in options:
            for name, method in inspect.getmembers(entry, inspect.isfunction):
                if not re.search(hidden, name):
                    yield f"{path}.{name}", method


def test_a_public_call_that_returns_something_says_what():
    callables = dict(referenced_callables())
    assert {"jaxsel.compare", "jaxsel.Heckman.fit", "jaxsel.Posterior.margins"} <= set(callables)
    silent = [
        name
        for name, function in callables.items()
        if function.__annotations__["return"] is not None
        and not re.search(r"^Returns:$|\AReturn ", inspect.getdoc(function) or "", re.M)
    ]
    assert silent == []
