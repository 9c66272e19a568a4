"""report.html: one self-contained page for a study or for a set of fits."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsel.atomic import write_text
from jaxsel.results.base import Result
from jaxsel.studies.folder import environment
from jaxsel.studies.schema import FitConfig, StudyConfig

_HEADINGS = {
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "mse": "MSE",
    "coverage": "Coverage",
    "rejection": "Rejection",
}


def _with_error(value: float, error: float) -> str:
    return "" if pd.isna(value) else f"{value:.4f}" + ("" if pd.isna(error) else f" ({error:.4f})")


def readable_summary(summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each cell, by its description, a table of text: measures with Monte Carlo errors."""
    grid = list(summary.columns[: summary.columns.get_loc("estimator")])
    names = [
        ", ".join(
            f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}"
            for k, v in row.items()
            if pd.notna(v)
        )
        for _, row in summary[grid].astype(object).iterrows()
    ]
    table = pd.DataFrame({"Estimator": summary.estimator, "Parameter": summary.parameter})
    table["Truth"] = ["" if pd.isna(value) else f"{value:.4g}" for value in summary.truth]
    for name, heading in _HEADINGS.items():
        table[heading] = list(map(_with_error, summary[name], summary[f"{name}_mcse"]))
    table["Used"], table["Failed"] = summary.used, summary.failed
    return dict(list(table.groupby(pd.Series(names), sort=False)))


def _write(folder: Path, config: StudyConfig | FitConfig, **content: Any) -> None:
    import jinja2

    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    write_text(folder / "report.html", template.render(config=config, **environment(), **content))


def write_study_report(folder: Path, config: StudyConfig, summary: pd.DataFrame) -> None:
    _write(folder, config, cells=readable_summary(summary))


def write_fit_report(folder: Path, config: FitConfig, results: Mapping[str, Result]) -> None:
    _write(
        folder, config, summaries={name: str(result.summary()) for name, result in results.items()}
    )
