"""The examples of the README and the manual run as written, and their links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

from jaxsel.studies.config.reading import parse_config
from jaxsel.studies.config.schema import StudyConfig
from jaxsel.studies.running.study import Study

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.M | re.S
    )


def pages_with_examples():
    for page in PAGES:
        if code := "".join(blocks(page, "python")):
            samples = re.search(r"\.sample\(|\brun\(", code)
            yield pytest.param(page, marks=[pytest.mark.long] if samples else [])


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), names)
    plt.close("all")
    assert "js" in names or "jax" in names


def test_configs_in_the_studies_page_are_valid():
    configs = [parse_config(tomllib.loads(text)) for text in blocks("docs/studies.md", "toml")]
    assert [len(Study(c).cells) for c in configs if isinstance(c, StudyConfig)] == [4]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", PAGES[page].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = [
        line for text in blocks("README.md", "sh") for line in text.splitlines() if "pytest" in line
    ]
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()
