"""Lay the site out as the repository is, so that a link that works in one works in the other. Add the tuning."""

import logging
import re
from itertools import groupby
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from casmhe.tuning import TABLE

TOP_PAGES = ("README.md", "CONTRIBUTING.md")
log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Put the files of docs/ under docs/ in the site, and the top pages above them. README.md becomes index.html."""
    docs = Path(config.docs_dir)
    own = [file for file in files if file.src_dir == config.docs_dir]
    for file in own:
        files.remove(file)
    for path in (*TOP_PAGES, *(f"{docs.name}/{file.src_uri}" for file in own if file.inclusion.is_included())):
        files.append(File(path, str(docs.parent), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Put in the table of the tuning. Warn of an <img> with no picture, since MkDocs checks only Markdown's links."""
    for source in re.findall(r'<img [^>]*src="([^"]+)"', markdown):
        if not (Path(page.file.abs_src_path).parent / source).is_file():
            log.warning("Doc file '%s' shows the picture '%s', which is not found.", page.file.src_uri, source)
    return markdown.replace("<!-- tuning table -->", _tuning_tables())


def _tuning_tables() -> str:
    lines = []
    for group, entries in groupby(TABLE.items(), key=lambda item: item[1].group):
        lines += ["", f"## `{group}`", "", "| Name | Default | Unit | Reason |", "|---|---|---|---|"]
        lines += [f"| `{name}` | {entry.value:g} | {entry.unit} | {entry.why} |" for name, entry in entries]
    return "\n".join(lines)
