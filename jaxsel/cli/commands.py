"""The subcommands. Heavy imports wait until one runs, so that `--help` is quick."""

import json
import math
from contextlib import suppress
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
    configs: Annotated[
        list[str],
        Argument(metavar="CONFIG...", help="TOML files, or the names of shipped configs."),
    ],
    out: Annotated[Path, Option(help="The folder for the results; a subfolder each, if several.")],
    replications: Annotated[int | None, Option(help="Replaces the study's own number.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    device: Annotated[str | None, Option(help="cpu or gpu.")] = None,
) -> None:
    """Run studies or fit configs. The same command resumes an interrupted study."""
    from jaxsel.studies.config.reading import parse_config, read_config

    for config in configs:
        parse_config(read_config(config)[0])
    _use_cache()
    options: dict[str, Any] = {
        "replications": replications,
        "scheduler": scheduler,
        "device": device,
    }
    for config in configs:
        name = Path(config).stem
        with progress_bar(name) as progress:
            outcome = jaxsel.run(
                config, out / name if configs[1:] else out, progress=progress, **options
            )
        show_outcome(outcome)


@app.command()
def data(
    config: Annotated[str, Argument(help="A study's TOML file, or a shipped config's name.")],
    replication: Annotated[int, Option(help="Its number, from zero.")],
    cell: Annotated[int, Option(help="The grid cell's number, from zero.")] = 0,
) -> None:
    """Print one replication's data set as CSV."""
    print(jaxsel.replication_data(config, replication, cell).to_csv(index=False), end="")


def _use_cache() -> None:
    """A cache that cannot be written is no reason to stop."""
    with suppress(OptionError):
        jaxsel.enable_cache()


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
    cov: Annotated[str | None, Option(help="hessian, opg, robust, cluster or bootstrap.")] = None,
    cluster: Annotated[str | None, Option(help="The column that clusters the rows.")] = None,
    weights: Annotated[str | None, Option(help="The column of weights.")] = None,
    weight_type: Annotated[str | None, Option(help="frequency or sampling.")] = None,
    encoding: Annotated[str | None, Option(help="Of a text file, such as cp1250.")] = None,
    separator: Annotated[str | None, Option(help="Of a text file's columns.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: '.' or ','.")] = None,
    sheet: Annotated[str | None, Option(help="Of an Excel workbook.")] = None,
    draws: Annotated[int | None, Option(help="bayes: draws from each of four chains.")] = None,
    seed: Annotated[int | None, Option(help="bayes: the random seed.")] = None,
    save: Annotated[Path | None, Option(help="Also save the result to this netCDF file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fit a Heckman model to a data file."""
    check_choice("--method", method, ("ml", "twostep", "bayes"))
    groups: dict[str, dict] = {
        "fit": {"start": start, "cov": cov, "cluster": cluster},
        "sample": {"draws": draws, "seed": seed},
    }
    options: dict[str, Any] = groups.pop("sample" if method == "bayes" else "fit")
    for name, value in groups.popitem()[1].items():
        if value is not None:
            raise OptionError(f"--{name} has no effect with --method {method}. Leave it out.")
    options = {name: value for name, value in options.items() if value is not None}
    from jaxsel.datasets import find_data

    _use_cache()
    table = find_data(
        file, Path(), encoding=encoding, separator=separator, decimal=decimal, sheet=sheet
    )
    model = jaxsel.Heckman(
        outcome,
        selection,
        table,
        errors=errors,
        nu=nu,
        selected=selected,
        weights=weights,
        weight_type=weight_type,
    )
    result = model.sample(**options) if method == "bayes" else model.fit(method, **options)
    print(_as_json(result) if as_json else result.summary())
    if save is not None:
        result.save(save)


@app.command("configs")
def _configs() -> None:
    """List the shipped configs."""
    from jaxsel.studies.config.reading import read_toml, shipped_configs

    for name, path in shipped_configs().items():
        print(f"{name:32} {read_toml(path)['title']}")


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("out/demo"),
) -> None:
    """Fit Heckman models to Mroz's data, then run a small study."""
    for name in ("mroz", "quick_study"):
        run([name], out / name)
