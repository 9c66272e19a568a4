"""How large a study may be. Past a limit, it is refused before any work."""

from collections.abc import Mapping

from jaxsel.exceptions import OptionError
from jaxsel.models.base import MOST_CHAINS, MOST_STORED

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


def check_run_size(settings: Mapping[str, int], width: int) -> None:
    """`width` is about how many numbers a draw stores."""
    chains, draws = settings["chains"], settings["draws"]
    if chains > MOST_CHAINS:
        raise OptionError(f"chains is {chains:,}; the limit is {MOST_CHAINS:,}. A few are enough.")
    if chains * draws * width > MOST_STORED:
        raise OptionError(
            f"{chains:,} chains of {draws:,} draws would store {chains * draws * width:,} numbers "
            f"for each replication; the limit is {MOST_STORED:,}. Ask for fewer draws."
        )
    steps = chains * (settings["warmup"] + draws * settings["thin"])
    if steps > MOST_STEPS:
        raise OptionError(
            f"Each replication would take {steps:,} steps; the limit is {MOST_STEPS:,}. "
            "Lower warmup, draws, thin or chains."
        )
