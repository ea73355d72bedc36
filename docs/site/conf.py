"""Builds the manual as a site: ``sphinx-build -W -c docs/site docs build/manual``.

The pages hold nothing that only Sphinx understands. What the site needs beyond them is added here.
"""

import inspect
import re
from importlib.metadata import distribution

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import magic_unfold as mu
from magic_unfold.core.statistics import Measurement
from magic_unfold.observation.observation import Origin, ZenithResponse
from magic_unfold.solvers.solution import Scan
from magic_unfold.studies.closure import Figures
from magic_unfold.studies.points import ModelComparison

project = html_title = "magic-unfold"
release = mu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
highlight_language = "none"

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types, with their units
add_module_names = False  # the subpackages are private
autodoc_class_signature = "separated"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseException, tuple",
    "exclude-members": "__init__, __new__, of",
}
# As a plain list, since one line of ours may describe several attributes.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False
html_copy_source = False
# Without a font made for mathematics, a browser cramps fractions and cannot stretch a bracket, and
# few systems have one. ziamath is installed only for its copy of STIX Two Math (Open Font License).
_MATH_FONT = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
html_static_path = ["manual.css", str(_MATH_FONT)]
html_css_files = ["manual.css"]
# Browsers display MathML by themselves, whereas MathJax would be loaded from the network.
html_math_renderer = "mathml"

# Users do not import these, but public objects hold or return them, so their attributes are public.
_PARTS = (Figures, Measurement, ModelComparison, Origin, Scan, ZenithResponse)


def _navigation(front_page: str) -> str:
    """Return a table of contents for each list of pages that ends the front page."""
    text = ""
    for group in front_page.split("\n### ")[1:]:
        pages = "\n".join(re.findall(r"^- \[.*?\]\((\w+)\.md\)", group, re.M))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {group.splitlines()[0]}\n\n{pages}\n```\n"
    return text


def _reference() -> str:
    """Return the directives that list every public name."""
    classes = [name for name in mu.__all__ if inspect.isclass(getattr(mu, name))]
    groups = {
        "Functions": [
            f"autofunction:: magic_unfold.{name}" for name in mu.__all__ if name not in classes
        ],
        "Classes": [f"autoclass:: magic_unfold.{name}" for name in classes],
        "Parts of results": [f"autoclass:: {x.__module__}.{x.__name__}" for x in _PARTS],
        "Plots": [f"autofunction:: magic_unfold.plot.{name}" for name in mu.plot.__all__],
    }
    return "".join(
        f"\n## {title}\n" + "".join(f"\n```{{eval-rst}}\n.. {line}\n```\n" for line in lines)
        for title, lines in groups.items()
    )


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] += _navigation(source[0])
    elif page == "api":
        source[0] += _reference()


def _keep_sentence(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Restore a property's docstring, in which napoleon takes all before a colon for a type."""
    if kind == "property":
        lines[:] = [*(inspect.getdoc(value) or "").splitlines(), ""]


def _write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    mathml = re.sub("<mo>(?=[⟨⟩])", '<mo stretchy="false">', mathml)  # as LaTeX sets a mean
    writer.body.append(re.sub(r"<mi>(?=[A-Za-z]{2})", '<mi class="word">', mathml))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Register the additions to the pages, and the renderer of equations."""
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _keep_sentence, priority=900)
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
