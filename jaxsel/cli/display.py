"""What the command line shows while it works, and when it is done."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jaxsel.runtime.progress import Bar

if TYPE_CHECKING:
    import pandas as pd

    from jaxsel.studies.run import Outcome

_MOST_LINES = 90


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error. It appears with the first report of progress."""
    bar = Bar(title)
    try:
        yield bar.show
    finally:
        bar.close()


def _show_study(summary: "pd.DataFrame") -> None:
    from jaxsel.studies.reporting.report import readable_summary

    cells = readable_summary(summary)
    lines = 0
    for number, (name, table) in enumerate(cells.items()):
        if lines > _MOST_LINES:
            print(f"... and {len(cells) - number} more cells.\n")
            break
        table = table.drop(columns=["Empirical SE", "Model SE"])
        print(
            f"{name or 'Results'} (Monte Carlo standard errors in parentheses)",
            f"{table.to_string(index=False)}\n",
            sep="\n",
        )
        lines += len(table)


def show_outcome(outcome: "Outcome") -> None:
    for name, result in outcome.results.items():
        print(f"[{name}]\n{result.summary()}\n")
    if not outcome.results:
        _show_study(outcome.table)
    print(f"Wrote {outcome.folder / 'report.html'} and the tables beside it.", file=sys.stderr)
