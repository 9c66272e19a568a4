"""The API reference names all that is public. `mkdocs build` checks the site's links."""

import re
from pathlib import Path

import jaxsel as js

DOCS = Path(__file__).resolve().parents[1] / "docs"


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: jaxsel\.(\S+)", (DOCS / "api.md").read_text(encoding="utf-8"), re.M)
    assert set(js.__all__) - {path.split(".")[0] for path in listed} == set()
    parts = [part for part in js.priors.Part.__subclasses__() if part.__module__ == "jaxsel.priors"]
    assert {f"priors.{part.__name__}" for part in parts} - set(listed) == set()
