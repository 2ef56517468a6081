"""Settings of the manual's site. `scripts/site` builds it from the README, docs/ and notebooks/."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "sbt-jax"
extensions = ["myst_nb"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their outputs
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
MATH_FONTS = "STIX Two Math, Cambria Math, Latin Modern Math, DejaVu Math TeX Gyre, math"


def with_contents(_: Any, page: str, source: list[str]) -> None:
    """The site's contents are the README's table of pages, and then the notebooks."""
    if page == root_doc:
        pages = re.findall(r"\]\((docs/[\w-]+)\.md\)", source[0].partition("## Manual")[2])
        for caption, own in {"Manual": pages, "Notebooks": ["notebooks/*"]}.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *own, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def as_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the equations need no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    mathml = mathml.replace("<math ", f'<math style="font-family: {MATH_FONTS}" ')
    writer.body.append(f'<div class="math-wrapper">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("source-read", with_contents)
    app.connect("build-finished", add_index)
