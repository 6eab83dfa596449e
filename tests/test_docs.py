"""The manual: its Python runs, its links lead somewhere, and it names the whole public API."""

import importlib
import re

import matplotlib.pyplot as plt
import pytest
from rigs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = ("core", "sim", "devices", "plans", "callbacks", "catalog", "report", "recordings", "ioc", "cli")

# A block that needs a site's own services follows the comment <!-- not run -->, and is only compiled.
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```", re.DOTALL)
NAMES = []  # of each page, for good: ophyd can crash if an EPICS signal is dropped while it connects


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NAMES.append({"__name__": "__main__"})
    for skipped, source in BLOCK.findall(page.read_text("utf-8")):
        code = compile(source, page.name, "exec")
        if not skipped:
            exec(code, NAMES[-1])
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("package", PUBLIC)
def test_the_reference_names_everything_public(package):
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    names = importlib.import_module(f"alpha_ilc_bluesky.{package}").__all__
    assert not [name for name in names if not re.search(rf"`{name}\b", reference)]
