"""What the command line shows while it works, and when it is done."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_MOST_LINES = 90


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error. It appears with the first report of progress."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[1:], MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(
        title.replace("[", r"\[").replace("{", "(").replace("}", ")"),
        *columns,
        console=Console(stderr=True),
    )
    task = bar.add_task("")

    def update(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


def _show_study(summary: Any) -> None:
    from jaxsel.studies.report import readable_summary

    cells = readable_summary(summary)
    lines = 0
    for number, (name, table) in enumerate(cells.items()):
        if lines > _MOST_LINES:
            print(f"... and {len(cells) - number} more cells.\n")
            break
        table = table.drop(columns=["Empirical SE", "Model SE"])
        print(
            f"{name or 'Results'} (Monte Carlo errors in brackets)",
            f"{table.to_string(index=False)}\n",
            sep="\n",
        )
        lines += len(table)


def show_outcome(outcome: Any) -> None:
    for name, result in outcome.results.items():
        print(f"[{name}]\n{result.summary()}\n")
    if not outcome.results:
        _show_study(outcome.table)
    print(f"Wrote {outcome.folder / 'report.html'} and the tables beside it.", file=sys.stderr)
