"""Every warning and status is explained in the manual."""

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
