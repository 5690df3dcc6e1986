"""The Sphinx extension: it writes the reference pages, and gives other pages roles and directives."""

import json
import logging
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.errors import ExtensionError
from sphinx.util.typing import ExtensionMetadata

from mcx.catalog.services import EDITIONS, SERVICES
from mcx.errors import InputError
from mcx.render.markup import STATIC
from mcx.site import explorer, proposals, reference
from mcx.site.numbers import IndexNumbers
from mcx.site.survey import survey


def setup(app: Sphinx) -> ExtensionMetadata:
    app.setup_extension("myst_parser")
    app.setup_extension("mcx.site.domain")
    app.connect("config-inited", _configure)
    app.connect("builder-inited", _write_reference)
    app.connect("html-page-context", _add_explorer)
    app.connect("build-finished", _write_explorer)
    # The theme's highlighter turns on logging for everyone, and `transitions` would report every step.
    logging.getLogger("transitions").setLevel(logging.WARNING)
    for sheet in ("colours.css", "chart.css", "site.css"):
        app.add_css_file(sheet)
    for script in ("chart.js", "tables.js"):
        app.add_js_file(script)
    offered = json.dumps({"service": SERVICES, "edition": EDITIONS})
    app.add_js_file("switches.js", **{"data-offered": offered})  # type: ignore[arg-type]
    app.add_transform(IndexNumbers)
    return {"parallel_read_safe": True, "parallel_write_safe": True}


def _configure(_: Sphinx, config: Config) -> None:
    config.html_static_path.append(str(STATIC))
    config.html_search_scorer = str(STATIC / "search-scorer.js")


def _write_reference(app: Sphinx) -> None:
    try:
        pages = [*reference.pages(survey()), *proposals.pages(survey())]
        written = {Path(app.srcdir, f"{page}.md"): text for page, text in pages}
    except InputError as error:
        raise ExtensionError(str(error)) from None
    for stale in set(Path(app.srcdir, "reference").rglob("*.md")) - written.keys():
        stale.unlink()
    for path, text in written.items():
        # Sphinx goes by a file's time, so one that is the same is left alone.
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")


def _add_explorer(app: Sphinx, page: str, *_: object) -> None:
    if page == explorer.PAGE:
        app.add_css_file("explorer.css")
        app.add_js_file("explorer-run.js", loading_method="defer")
        app.add_js_file("explorer.js", loading_method="defer")


def _write_explorer(app: Sphinx, failure: Exception | None) -> None:
    if not failure and app.builder.format == "html":
        folder = Path(app.outdir, "_static", "explorer")
        folder.mkdir(exist_ok=True)
        for name, text in explorer.scripts(survey()):
            (folder / name).write_text(text, encoding="utf-8")
