"""How large a study may be. Past a limit, it is refused before any work."""

from collections.abc import Mapping

from jaxsel.exceptions import OptionError

MOST_ROWS = 10_000_000
MOST_CELLS = 100_000
MOST_REPLICATIONS = 10_000_000
MOST_DATA_SETS = 1_000_000_000
MOST_STEPS = 100_000_000


def check_study_size(cells: int, replications: int) -> None:
    if cells > MOST_CELLS:
        raise OptionError(
            f"the grid has {cells:,} cells; the limit is {MOST_CELLS:,}. Its cells are all "
            "combinations of its lists, so shorten them, or use several [[grid]] tables."
        )
    if replications > MOST_REPLICATIONS:
        raise OptionError(
            f"replications is {replications:,}; the limit is {MOST_REPLICATIONS:,}. Ask for fewer."
        )
    if cells * replications > MOST_DATA_SETS:
        raise OptionError(
            f"{cells:,} cells of {replications:,} replications are too many data sets; the limit "
            f"is {MOST_DATA_SETS:,}. Ask for fewer replications, or split the grid."
        )


def check_run_length(settings: Mapping[str, int]) -> None:
    chains, draws = settings["chains"], settings["draws"]
    steps = chains * (settings["warmup"] + draws * settings["thin"])
    if steps > MOST_STEPS:
        raise OptionError(
            f"Each replication would take {steps:,} steps; the limit is {MOST_STEPS:,}. "
            "Lower warmup, draws, thin or chains."
        )
