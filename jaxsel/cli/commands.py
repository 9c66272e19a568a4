"""The subcommands. Heavy imports wait until one runs, so that `--help` is quick."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxsel
from jaxsel.cli.display import progress_bar, show_outcome
from jaxsel.exceptions import OptionError, check_choice

app = typer.Typer(
    help="Sample-selection models on JAX: fits to your data, and Monte Carlo studies.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(jaxsel.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    config: Annotated[str, Argument(help="A TOML file, or the name of a shipped config.")],
    out: Annotated[Path, Option(help="The folder for the results.")],
    replications: Annotated[int | None, Option(help="Replaces the study's own number.")] = None,
) -> None:
    """Run a study or a fit config. The same command resumes an interrupted study."""
    with progress_bar(Path(config).stem) as progress:
        outcome = jaxsel.run(config, out, replications=replications, progress=progress)
    show_outcome(outcome)


def _finite(value: float) -> float | None:
    """JSON has no infinity or NaN."""
    return float(value) if math.isfinite(value) else None


def _as_json(result: Any) -> str:
    content = {
        "params": {label: _finite(value) for label, value in result.params.items()},
        "std_errors": {label: _finite(value) for label, value in result.std_errors.items()},
        "loglik": _finite(getattr(result, "loglik", math.nan)),
        "nobs": result.nobs,
        "status": result.status,
    }
    return json.dumps(content, indent=2)


@app.command()
def fit(
    file: Annotated[str, Argument(help="A data file, or 'mroz' for the shipped data.")],
    outcome: Annotated[str, Option(help="The outcome's formula: 'lwage ~ educ + exper'.")],
    selection: Annotated[str, Option(help="The selection formula: 'inlf ~ educ + age'.")],
    errors: Annotated[str, Option(help="normal or t.")] = "normal",
    method: Annotated[str, Option(help="ml, twostep or bayes.")] = "ml",
    selected: Annotated[str | None, Option(help="The level that counts as selected.")] = None,
    nu: Annotated[float | None, Option(help="Fix the degrees of freedom of t errors.")] = None,
    start: Annotated[str | None, Option(help="ml: search (the default) or twostep.")] = None,
    cov: Annotated[str | None, Option(help="ml: hessian (the default) or opg.")] = None,
    draws: Annotated[int | None, Option(help="bayes: draws from each of four chains.")] = None,
    seed: Annotated[int | None, Option(help="bayes: the random seed.")] = None,
    save: Annotated[Path | None, Option(help="Also save the result to this netCDF file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fit a Heckman model to a data file."""
    check_choice("--method", method, ("ml", "twostep", "bayes"))
    groups: dict[str, dict] = {
        "fit": {"start": start, "cov": cov},
        "sample": {"draws": draws, "seed": seed},
    }
    options: dict[str, Any] = groups.pop("sample" if method == "bayes" else "fit")
    for name, value in groups.popitem()[1].items():
        if value is not None:
            raise OptionError(f"--{name} has no effect with --method {method}. Leave it out.")
    options = {name: value for name, value in options.items() if value is not None}
    from jaxsel.datasets import find_data

    data = find_data(file, Path())
    model = jaxsel.Heckman(outcome, selection, data, errors=errors, nu=nu, selected=selected)
    result = model.sample(**options) if method == "bayes" else model.fit(method, **options)
    print(_as_json(result) if as_json else result.summary())
    if save is not None:
        result.save(save)


@app.command()
def configs() -> None:
    """List the shipped configs."""
    from jaxsel.studies.config import read_toml, shipped_configs

    for name, path in shipped_configs().items():
        print(f"{name:32} {read_toml(path)['title']}")


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("out/demo"),
) -> None:
    """Fit Heckman models to Mroz's data, then run a small study."""
    for name in ("mroz", "quick_study"):
        run(name, out / name)
