"""The `jaxsel` command. Results go to standard output, and all else to standard error."""

import atexit
import gc
import io
import sys
import warnings

from jaxsel.exceptions import JaxselError, JaxselWarning


def _show_warning(message: Warning | str, category: type, *_: object, **__: object) -> None:
    kind = "Warning" if issubclass(category, JaxselWarning) else category.__name__
    print(f"{kind}: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 on bad input, and 130 if interrupted."""
    # Imports and tracing make millions of lasting objects, which the collector would scan again
    # and again, and once more on the way out.
    gc.set_threshold(200_000, 20, 100)
    atexit.register(gc.freeze)
    from jaxsel.cli.commands import app

    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that it cannot show must not lose a fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxselWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxsel")
        except JaxselError as error:
            print(f"Error: {error}", file=sys.stderr)
            raise SystemExit(2) from None
