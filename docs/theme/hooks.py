"""MkDocs hooks that let the site work from files: no script, font or formula is fetched."""

import html
import json
import re
from pathlib import Path

from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_SEARCH_SCRIPT = "search/worker.js"
# Browsers refuse to start a worker from a file:// address, but start one from text in memory.
_WORKER_FROM_TEXT = """\
if (location.protocol === "file:") {
  const address = URL.createObjectURL(new Blob([%s]));
  window.Worker = class extends Worker { constructor() { super(address); } };
}
"""


def on_page_markdown(markdown: str, **_: object) -> str:
    """Read what is inside `<details>` as Markdown, as a forge does."""
    return markdown.replace("<details>", "<details markdown>")


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn each formula into MathML, which browsers draw themselves."""
    converter = LatexToMathML()

    def as_mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            raise PluginError(f"{page.file.src_uri}: {error}") from error
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return _FORMULA.sub(as_mathml, content)


def on_config(config: MkDocsConfig) -> None:
    """Use our script for search, in place of the one that the offline plugin would fetch."""
    config.extra["polyfills"] = [_SEARCH_SCRIPT]


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    script = _WORKER_FROM_TEXT % json.dumps(worker.read_text(encoding="utf-8"))
    (site / _SEARCH_SCRIPT).write_text(script, encoding="utf-8")
