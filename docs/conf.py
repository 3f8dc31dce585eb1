"""Sphinx's settings for `make docs`.

The pages are plain Markdown, so that they read well in the repository. The hooks below add what
only the site needs.
"""

import inspect
import posixpath
import re
import sys
from pathlib import Path

from sphinx.util.inspect import TypeAliasForwardRef, stringify_signature

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
sys.path.insert(0, str(ROOT))

project = "gym-taskexp"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 6
highlight_language = "none"
smartquotes_action = "D"  # dashes only, since curled quotes would spoil the prime in x'

default_role = "literal"  # `single backticks` are code, as in Markdown
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
# These types are shown by name, since they are unreadable in full.
autodoc_type_aliases = {
    "AnyController": "Callable",
    "Array": "ndarray",
    "ArrayLike": "ArrayLike",
    "Policy": "Callable",
    "Strategy": "Callable",
}
# Inside a union, Sphinx would print those aliases as TypeAliasForwardRef('ndarray').
TypeAliasForwardRef.__repr__ = lambda alias: alias.name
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
    """List a folder's pages under `folder.md` or `folder/index.md`, in the order of its links."""
    if (DOCS / name).is_dir():
        folder = f"{name}/"
    elif name.endswith("/index"):
        folder = ""
    else:
        return
    linked = re.findall(rf"\]\(({folder}[\w-]+)\.md\)", source[0])
    pages = "\n".join(dict.fromkeys(linked))
    source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def keep_summary_whole(app, kind, name, value, options, lines):
    """Napoleon would read a property's "a: b" as a type and a summary, so use a dash."""
    if kind == "property" and lines:
        lines[0] = lines[0].replace(": ", " – ")


def show_only_documented_bases(app, name, cls, options, bases):
    """Name the base class whose methods the reference lists, and no internal class in between."""
    from agents import Agent, Objective, Planner
    from agents.design import RegretMinimiser
    from gym_taskexp.control.base import ControllerClass

    interfaces = Agent, Objective, Planner, RegretMinimiser, ControllerClass
    bases[:] = [interface for interface in interfaces if issubclass(cls, interface)]


def show_arguments_of_init(app, kind, name, cls, options, signature, return_type):
    """Sphinx would show an agent's `__new__`, which takes any arguments in order to record them."""
    if kind != "class" or signature != "(*args, **options)":
        return None
    init = inspect.signature(cls.__init__)
    _self, *arguments = init.parameters.values()
    return stringify_signature(inspect.Signature(arguments), show_annotation=False), None


def setup(app):
    app.connect("source-read", use_readme_as_front_page)
    app.connect("source-read", nest_folder_under_its_page)
    app.connect("autodoc-process-docstring", keep_summary_whole, priority=0)  # before Napoleon
    app.connect("autodoc-process-bases", show_only_documented_bases)
    app.connect("autodoc-process-signature", show_arguments_of_init)
