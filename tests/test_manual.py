"""The examples of the README and the manual run as written, and their links lead somewhere."""

import re
import tomllib

import pytest

from jaxsel.studies.config.reading import parse_config
from jaxsel.studies.config.schema import StudyConfig
from jaxsel.studies.running.study import Study

from transcripts import ROOT, TRANSCRIPTS, run_page, same_output, unprinted_numbers

PAGES = {
    str(path.relative_to(ROOT)): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
WITH_OUTPUT = [page for page, path in PAGES.items() if path in TRANSCRIPTS]
TUTORIALS = [page for page, path in PAGES.items() if path.parent == ROOT / "docs" / "tutorials"]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.M | re.S
    )


def with_examples(pages):
    for page in pages:
        if code := "".join(blocks(page, "python")):
            slow = re.search(r"\.sample\(|\brun\(", code) or page in TUTORIALS
            yield pytest.param(page, marks=[pytest.mark.long] if slow else [])


@pytest.mark.parametrize("page", list(with_examples(p for p in PAGES if p not in WITH_OUTPUT)))
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), names)
    assert "js" in names or "jax" in names


@pytest.mark.parametrize("page", list(with_examples(WITH_OUTPUT)))
def test_examples_print_and_draw_what_the_page_shows(page):
    for example, printed, warned, figures in run_page(PAGES[page]):
        assert len(figures) == bool(example["image"]), example["code"]
        if example["output"] is None:
            assert not warned, printed
        elif not same_output(example["output"], printed):
            assert printed == example["output"], "run tests/support/transcripts.py"


@pytest.mark.parametrize("page", TUTORIALS)
def test_a_tutorial_quotes_only_numbers_that_it_prints(page):
    assert unprinted_numbers(PAGES[page].read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("rho  -0.3826 on 753 rows", True),
        ("rho -0.3825 on 753 rows", True),
        ("rho -0.3824 on 753 rows", False),
        ("rho -0.38 on 753 rows", False),
        ("rho 0.3826 on 753 rows", False),
        ("rho -0.3826 on 754 rows", False),
        ("tau -0.3826 on 753 rows", False),
        ("rho -0.3826 on 753 rows 1", False),
    ],
)
def test_outputs_may_differ_only_in_a_last_decimal(printed, same):
    assert same_output("rho -0.3826 on 753 rows", printed) == same


def test_a_stale_number_in_the_prose_is_found():
    page = "```text\n-0.3826 0.0607\n```\nIt is 0.38, 6.1% and not 0.37 or 6.1."
    assert unprinted_numbers(page) == ["0.37", "6.1"]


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
