"""The README and the docs. test_shards.py checks the page that needs more servers."""

import re

import pytest
from pages import check_page

from harness import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_SQL = [
    page for page in PAGES if "```sql" in page.read_text() and page.name != "distributed.md"
]


@pytest.mark.heavy
@pytest.mark.parametrize("page", WITH_SQL, ids=lambda page: page.name)
def test_examples_give_the_output_shown(cluster, demo, page):
    if "CREATE EXTENSION inversions" in page.read_text():
        cluster.psql("-d", demo, "-c", "DROP EXTENSION inversions")
    check_page(cluster, demo, page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
