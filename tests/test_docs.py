"""The manual: its links, and the docstrings that its reference is made from."""

import doctest
import importlib
import inspect
import re

import pytest
from conftest import ROOT

from agents import check_agent

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PUBLIC_NAMES = [
    f"{package}.{name}"
    for package in ("gym_taskexp", "agents", "agents.design")
    for name in importlib.import_module(package).__all__
]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
each_public_name = pytest.mark.parametrize("name", PUBLIC_NAMES)


def prose(page):
    """A page without its blocks of code."""
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def relative_links(page):
    without_code = re.sub(r"`[^`]*`", "", prose(page))
    return re.findall(r"\]\((?!https?:)([^)\s]+)\)", without_code)


def anchors(page):
    """Those of a page's headings, by GitHub's rule, which the site follows too."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def public_object(name):
    package, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(package), attribute)


def constructor_or_function(value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return lambda: None
    # An agent's `__new__` takes anything, to record it.
    return value.__init__ if inspect.isfunction(value.__init__) else value


def undescribed_arguments(function, docstring):
    """The arguments that have no line of their own, as under `Args:` or `Attributes:`."""
    described = re.findall(r"(?m)^\s+\**(\w+): ", docstring)
    return set(inspect.signature(function).parameters) - {"self", *described}


@each_page
def test_relative_links_lead_somewhere(page):
    for link in relative_links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each_page
def test_no_page_names_a_commit(page):
    hexadecimal_words = re.findall(r"(?<![\w.-])[0-9a-f]{7,40}\b", page.read_text(encoding="utf-8"))
    assert [word for word in hexadecimal_words if not (word.isdigit() or word.isalpha())] == []


def test_the_readme_and_the_sidebar_list_every_page_in_one_order():
    in_readme = re.findall(r"(?m)^\| \[[^]]+\]\(docs/([\w/-]+)\.md\) \|", prose(ROOT / "README.md"))
    in_sidebar = re.findall(r"(?m)^[\w/-]+$", (DOCS / "index.md").read_text(encoding="utf-8"))
    assert in_readme == in_sidebar
    assert {page.stem for page in DOCS.glob("*.md")} - set(in_readme) == {"index"}


def test_the_quick_starts_agent_keeps_the_contract():
    page = (DOCS / "quickstart.md").read_text(encoding="utf-8")
    scope = {}
    exec(re.findall(r"(?s)```python\n(.*?)```", page)[-1], scope)
    check_agent(scope["RandomStep"])


@each_public_name
def test_a_public_name_is_in_the_reference(name):
    pages = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("reference/*.md"))
    assert name in re.findall(r"(?m)^\.\. auto\w+:: (\S+)", pages)
    short_name = name.rpartition(".")[2]
    assert f"`{short_name}`" in prose(DOCS / "reference/index.md")


@each_public_name
def test_a_public_name_describes_each_argument(name):
    value = public_object(name)
    assert not undescribed_arguments(constructor_or_function(value), value.__doc__)


@each_public_name
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = public_object(name)
    # The example is documented under its own name, so it need not import that.
    scope = {value.__name__: value}
    test = doctest.DocTestParser().get_doctest(value.__doc__, scope, name, None, 0)
    assert test.examples
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not outcome.failed, "".join(report)
