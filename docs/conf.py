"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they read well in the repository. The hooks below add what
only the site needs.
"""

import posixpath
import re
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
sys.path.insert(0, str(ROOT))

project = "gym-taskexp"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 6
highlight_language = "none"
smartquotes = False  # they would curl the prime in x'

default_role = "literal"  # `single backticks` are code, as in Markdown
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_type_aliases = {"Array": "ndarray", "ArrayLike": "ArrayLike"}
python_use_unqualified_type_names = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_copy_source = False
html_show_copyright = False

_RELATIVE_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)\s]+")
_LINK_TO_README = re.compile(r"(?<=\]\()((?:\.\./)*)\.\./README\.md")


def use_readme_as_front_page(app, name, source):
    """Put the README on the front page, and send the links to it there."""
    if name == "index":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        rebased = _RELATIVE_LINK.sub(lambda link: posixpath.relpath(link[0], "docs"), readme)
        source[0] = f"{rebased}\n{source[0]}"
    else:
        source[0] = _LINK_TO_README.sub(r"\1index.md", source[0])


def nest_folder_under_its_page(app, name, source):
    """List a folder's pages in the sidebar, under `folder.md` or `folder/index.md`."""
    if (DOCS / name).is_dir():
        pages = f"{posixpath.basename(name)}/*"
    elif name.endswith("/index"):
        pages = "*"
    else:
        return
    source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n\n{pages}\n```\n"


def show_only_documented_bases(app, name, cls, options, bases):
    """Name the base class whose methods the reference lists, and no internal class in between."""
    from agents import Agent, Objective, Planner
    from agents.design import RegretMinimiser
    from gym_taskexp.control.base import ControllerClass

    interfaces = Agent, Objective, Planner, RegretMinimiser, ControllerClass
    bases[:] = [interface for interface in interfaces if issubclass(cls, interface)]


def setup(app):
    app.connect("source-read", use_readme_as_front_page)
    app.connect("source-read", nest_folder_under_its_page)
    app.connect("autodoc-process-bases", show_only_documented_bases)
