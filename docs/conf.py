"""Sphinx's settings. The source folder is the repository, so that links work on GitHub too."""

import re
from pathlib import Path
from typing import Any

from docutils.nodes import SkipNode
from latex2mathml.converter import convert

from catweights.version import __version__

project, release = "catweights", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "C*.md", "docs/*.md"]
myst_heading_anchors, myst_fence_as_directive = 3, ["math"]
# Typographic dashes would turn --overwrite into something that cannot be copied.
smartquotes = False
html_math_renderer = "mathml"
default_role = "py:obj"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False
html_theme, html_title = "furo", f"catweights {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["site.css"]


def _add_sidebar(_app: object, page: str, source: list[str]) -> None:
    """Make the site's sidebar from the README's tables of pages, so that there is one list."""
    if page != root_doc:
        return
    for caption, table in re.findall(r"^### (.+)\n\n((?:\|.*\n)+)", source[0], re.MULTILINE):
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", table, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def _add_index(app: object, error: Exception | None) -> None:
    if error is None:
        folder = Path(app.outdir)
        (folder / "index.html").write_bytes((folder / "README.html").read_bytes())


def _as_mathml(writer: Any, node: Any) -> None:
    """Browsers set MathML themselves, so the equations need no network."""
    writer.body.append(f'<div class="math-wrapper">{convert(node.astext(), display="block")}</div>')
    raise SkipNode


def setup(app: object) -> None:
    """Hook the functions above into the build."""
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("source-read", _add_sidebar)
    app.connect("build-finished", _add_index)
