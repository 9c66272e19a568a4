"""Pages that show what their examples print. `python tests/support/transcripts.py` rewrites them.

On such a page, `python` blocks run in order, and so do the `jaxsel` commands of `sh` blocks. A
`toml` block that opens with `# NAME` is that file. A `text` or `latex` block straight after an
example is what it prints, and an image after that is the figure that it draws.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
import warnings
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from PIL import Image

from jaxsel import JaxselWarning
from jaxsel.cli import main

ROOT = Path(__file__).resolve().parents[2]
TRANSCRIPTS = [
    ROOT / "README.md",
    ROOT / "docs" / "getting-started.md",
    *sorted(ROOT.glob("docs/tutorials/*.md")),
]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh|toml)\n(?P<code>.*?)^```\n"
    r"(?:\n```(?:text|latex)\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.M | re.S,
)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


class Ran(NamedTuple):
    example: re.Match
    printed: str
    warned: bool
    figures: list


def _run_commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("jaxsel "):
            try:
                main(shlex.split(line, comments=True)[1:])
            except SystemExit as ended:
                assert ended.code == 0, line


def _run(example, names):
    language, code = example["language"], example["code"]
    printed, warned = io.StringIO(), []

    def show(message, category, *_):
        if issubclass(category, JaxselWarning):
            warned.append(message)
            print(textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="  "))

    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("always", JaxselWarning)
        warnings.showwarning = show
        if language == "python":
            exec(code, names)
        elif language == "sh":
            _run_commands(code)
        else:
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().rstrip().splitlines())
    return Ran(example, text, bool(warned), figures)


def run_page(page):
    """Each example of a page, with what it printed and drew. They run in an empty folder."""
    names = {}
    examples = EXAMPLE.finditer(page.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return [_run(example, names) for example in examples]


def _same_number(first, second):
    """Decimals may differ by one in the last place. Counts may not."""
    first, second = Decimal(first), Decimal(second)
    last_place = min(first.as_tuple().exponent, second.as_tuple().exponent)
    return abs(first - second) <= (Decimal(10) ** last_place if last_place < 0 else 0)


def same_output(shown, printed):
    """Whether two texts agree, but for spacing and the last digit of their decimals."""
    first, second = NUMBER.split(shown), NUMBER.split(printed)
    words = [["".join(part.split()) for part in parts[::2]] for parts in (first, second)]
    return words[0] == words[1] and all(map(_same_number, first[1::2], second[1::2]))


def unprinted_numbers(text):
    """The decimals of a page's prose that are no rounding of a number in one of its blocks.

    Signs are ignored, and a percentage may stand for a share.
    """
    prose, blocks = text.split("```")[::2], text.split("```")[1::2]
    printed = [abs(Decimal(number)) for number in NUMBER.findall("".join(blocks))]

    def is_printed(quoted, percent):
        half = Decimal(10) ** quoted.as_tuple().exponent / 2
        scales = (1, 100) if percent else (1,)
        return any(abs(scale * number - quoted) <= half for number in printed for scale in scales)

    quotes = re.findall(r"(\d+\.\d+)(%| percentage points)?", "".join(prose))
    return [number for number, percent in quotes if not is_printed(Decimal(number), percent)]


def _save_small(figure, path):
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=110)
    Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE).save(path)


def rewrite(page):
    text = page.read_text(encoding="utf-8")
    for example, printed, _, figures in reversed(run_page(page)):
        if example["output"] is not None:
            text = text[: example.start("output")] + printed + text[example.end("output") :]
        if example["image"]:
            (figure,) = figures
            _save_small(figure, page.parent / example["image"])
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or TRANSCRIPTS:
        rewrite(page)
