"""report.html: one self-contained page for a study or for a set of fits."""

import base64
import io
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxsel.results.base import Result
from jaxsel.results.plots import plot_coefficients
from jaxsel.results.tables import side_by_side
from jaxsel.runtime.atomic import write_text
from jaxsel.studies.config.schema import FitConfig, StudyConfig
from jaxsel.studies.reporting.plots import (
    cell_names,
    default_parameters,
    nominal_levels,
    plot_measure,
)
from jaxsel.studies.running.folder import environment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    names = cell_names(summary)
    table = pd.DataFrame({"Estimator": summary.estimator, "Parameter": summary.parameter})
    table["Truth"] = ["" if pd.isna(value) else f"{value:.4g}" for value in summary.truth]
    for name, heading in _HEADINGS.items():
        table[heading] = list(map(_with_error, summary[name], summary[f"{name}_mcse"]))
    table["Used"], table["Failed"] = summary.used, summary.failed
    return dict(list(table.groupby(names, sort=False)))


def rendered(template: str, **content: object) -> str:
    """A page from one of this folder's templates."""
    import jinja2

    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    return pages.get_template(template).render(**environment(), **content)


def _write(folder: Path, config: StudyConfig | FitConfig, **content: object) -> None:
    write_text(folder / "report.html", rendered("report.html.jinja", config=config, **content))


def png(draw: Callable[["Figure"], object]) -> str:
    """A plot as a PNG in base 64. It uses no window system."""
    from matplotlib.figure import Figure

    figure, buffer = Figure(), io.BytesIO()
    draw(figure)
    figure.savefig(buffer, format="png", dpi=110)
    return base64.b64encode(buffer.getvalue()).decode()


def write_study_report(folder: Path, config: StudyConfig, summary: pd.DataFrame) -> None:
    wanted = [m for m in ("bias", "coverage", "size", "power") if default_parameters(summary, m)]
    plot = partial(plot_measure, summary=summary, nominal=nominal_levels(config))
    images = {_HEADINGS.get(m, m.title()): png(partial(plot, measure=m)) for m in wanted}
    _write(folder, config, cells=readable_summary(summary), images=images)


def write_fit_report(folder: Path, config: FitConfig, results: Mapping[str, Result]) -> None:
    summaries = {name: str(result.summary()) for name, result in results.items()}
    image = png(lambda figure: plot_coefficients(results, figure=figure))
    table = side_by_side(results).to_html()
    _write(
        folder,
        config,
        summaries=summaries,
        table=table,
        images={"Estimates and 95% intervals": image},
    )
