"""The subcommands. Heavy imports wait until one runs, so that `--help` is quick."""

import sys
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


Imports = Annotated[
    list[str] | None,
    Option("--import", help="A module or .py file that defines your own model or estimator."),
]
File = Annotated[str, Argument(help="A data file, or 'mroz' for the example data.")]
Selected = Annotated[
    str | None, Option(help="The value of the selection variable that means selected.")
]
Cluster = Annotated[
    list[str] | None,
    Option(help="The column of clusters, for standard errors. Repeat it for two-way clusters."),
]
Weights = Annotated[str | None, Option(help="The column of weights.")]
WeightType = Annotated[str | None, Option(help="The type of the weights: frequency or sampling.")]
Encoding = Annotated[str | None, Option(help="The encoding of a text file, such as cp1250.")]
Separator = Annotated[str | None, Option(help="The character between the columns of a text file.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: '.' or ','.")]
Sheet = Annotated[str | None, Option(help="The sheet to read from an Excel workbook.")]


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
        Argument(metavar="CONFIG...", help="TOML files, or names listed by `jaxsel configs`."),
    ],
    out: Annotated[
        Path, Option(help="The folder for the results. Several configs get a subfolder each.")
    ],
    replications: Annotated[
        int | None, Option(help="The number of replications, in place of the config's.")
    ] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    device: Annotated[str | None, Option(help="Where to run a study: cpu or gpu.")] = None,
    imports: Imports = None,
) -> None:
    """Run studies or fit configs. The same command resumes an interrupted study."""
    from jaxsel.cli.fitting import import_own
    from jaxsel.studies.config.reading import parse_config, read_config

    import_own(imports or [])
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
                config, out / name if len(configs) > 1 else out, progress=progress, **options
            )
        show_outcome(outcome)


@app.command()
def data(
    config: Annotated[
        str, Argument(help="A study's TOML file, or a name listed by `jaxsel configs`.")
    ],
    replication: Annotated[int, Option(help="The replication's number, counting from 0.")],
    cell: Annotated[int, Option(help="The grid cell's number, counting from 0.")] = 0,
) -> None:
    """Print one replication's data set as CSV."""
    print(jaxsel.replication_data(config, replication, cell).to_csv(index=False), end="")


def _use_cache() -> None:
    """A cache that cannot be written is no reason to stop."""
    with suppress(OptionError):
        jaxsel.enable_cache()


@app.command()
def fit(
    file: File,
    outcome: Annotated[str | None, Option(help="The outcome's formula: 'lwage ~ educ'.")] = None,
    selection: Annotated[str | None, Option(help="The selection formula: 'inlf ~ age'.")] = None,
    model: Annotated[
        str, Option(help="The model, such as Probit, Tobit or Treatment.")
    ] = "Heckman",
    formula: Annotated[str | None, Option(help="The formula of a model with one equation.")] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Any other argument of the model or method."),
    ] = None,
    imports: Imports = None,
    errors: Annotated[str, Option(help="The distribution of the errors: normal or t.")] = "normal",
    copula: Annotated[
        str | None, Option(help="A copula for the errors, such as clayton. Replaces --errors.")
    ] = None,
    rotation: Annotated[
        int | None, Option(help="The copula's rotation: 0, 90, 180 or 270.")
    ] = None,
    margin: Annotated[
        str | None, Option(help="With a copula, the outcome's error: normal, logistic or t.")
    ] = None,
    sigma: Annotated[str | None, Option(help="Covariates in log sigma: '~ age'.")] = None,
    rho: Annotated[str | None, Option(help="Covariates in atanh rho: '~ age'.")] = None,
    method: Annotated[
        str | None, Option(help="ml (the default), twostep, bayes, or a sampler's name.")
    ] = None,
    selected: Selected = None,
    nu: Annotated[float | None, Option(help="Fix the degrees of freedom of t errors.")] = None,
    start: Annotated[
        str | None, Option(help="Start values for ml: search (the default) or twostep.")
    ] = None,
    cov: Annotated[
        str | None, Option(help="Standard errors: hessian, opg, robust, cluster or bootstrap.")
    ] = None,
    resamples: Annotated[
        int | None, Option(help="With --cov bootstrap, the number of resamples; 500 by default.")
    ] = None,
    cluster: Cluster = None,
    weights: Weights = None,
    weight_type: WeightType = None,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    draws: Annotated[
        int | None, Option(help="For bayes, the draws to keep from each of four chains.")
    ] = None,
    ess: Annotated[
        int | None,
        Option(help="For bayes, run until every parameter has this effective sample size."),
    ] = None,
    max_steps: Annotated[
        int | None, Option(help="With --ess, the limit on a chain's number of steps.")
    ] = None,
    seed: Annotated[int | None, Option(help="The random seed, for bayes or a bootstrap.")] = None,
    save: Annotated[Path | None, Option(help="Also save the result to this netCDF file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fit a model to a data file."""
    from jaxsel.cli import fitting
    from jaxsel.datasets import find_data
    from jaxsel.models.catalogue import model_class

    fitting.import_own(imports or [])
    flags: dict[str, object] = {"outcome": outcome, "selection": selection, "formula": formula}
    flags |= {"errors": fitting.error_law(errors, copula, rotation, margin), "nu": nu}
    flags |= {"sigma": sigma, "rho": rho, "selected": selected}
    flags |= {"weights": weights, "weight_type": weight_type, "start": start, "cov": cov}
    flags |= {"cluster": fitting.clusters(cluster), "resamples": resamples}
    flags |= {"draws": draws, "ess": ess, "max_steps": max_steps, "seed": seed}
    flags = {name: value for name, value in flags.items() if value is not None}
    kind = model_class(model)
    method = method or kind.estimators[0].name
    arguments, options = fitting.split_options(
        kind, method, flags, fitting.read_settings(settings or [])
    )
    table = find_data(
        file, Path(), encoding=encoding, separator=separator, decimal=decimal, sheet=sheet
    )
    result = fitting.estimate(kind, table, method, arguments, options)
    print(fitting.as_json(result) if as_json else result.summary())
    if save is not None:
        result.save(save)


@app.command()
def referee(
    file: File,
    outcome: Annotated[str, Option(help="The outcome's formula: 'lwage ~ educ'.")],
    selection: Annotated[str, Option(help="The selection formula: 'inlf ~ educ + age'.")],
    parameters: Annotated[
        list[str] | None,
        Option("--parameter", help="A coefficient to show, such as educ. Repeat it for more."),
    ] = None,
    out: Annotated[Path, Option(help="The HTML file to write.")] = Path("referee.html"),
    rho: Annotated[
        tuple[float, float], Option(help="The lowest and highest value at which to fix rho.")
    ] = (-0.8, 0.8),
    level: Annotated[float, Option(help="The confidence level of the intervals.")] = 0.95,
    model: Annotated[str, Option(help="Heckman or Treatment.")] = "Heckman",
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Any other argument of the model."),
    ] = None,
    selected: Selected = None,
    cov: Annotated[str | None, Option(help="robust, for sandwich standard errors.")] = None,
    cluster: Cluster = None,
    weights: Weights = None,
    weight_type: WeightType = None,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Show how far estimates rest on normality and on the exclusion restriction."""
    from jaxsel.cli import fitting
    from jaxsel.datasets import find_data
    from jaxsel.models.catalogue import model_class

    check_choice("--model", model, ("Heckman", "Treatment"), " by this command")
    flags = {"selected": selected, "weights": weights, "weight_type": weight_type}
    stated = {name: value for name, value in flags.items() if value is not None}
    arguments = {"outcome": outcome, "selection": selection, **stated}
    arguments["data"] = find_data(
        file, Path(), encoding=encoding, separator=separator, decimal=decimal, sheet=sheet
    )
    built: Any = model_class(model)(**fitting.read_settings(settings or []) | arguments)
    report = jaxsel.referee(
        built,
        parameters,
        page=out,
        rho=rho,
        level=level,
        cov=cov,
        cluster=fitting.clusters(cluster),
    )
    print(report.summary())
    print(f"Wrote {out}.", file=sys.stderr)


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
    from jaxsel.cli.demo import compare_estimators, compare_fits

    _use_cache()
    parts = {"mroz": compare_fits, "quick_study": compare_estimators}
    comparisons = []
    for name, compare in parts.items():
        with progress_bar(name) as progress:
            comparisons.append(compare(jaxsel.run(name, out / name, progress=progress)))
    print("", *comparisons, sep="\n")
    reports = [f"  {out / name / 'report.html'}" for name in parts]
    print("The full tables and plots are in", *reports, sep="\n", file=sys.stderr)
