"""The architecture page matches the tree, and each layer uses only those below it."""

import graphlib
import re

import pytest

from harness import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text()


def modules(folder):
    found = (path.stem for path in (ROOT / folder).iterdir())
    return set(found) - {"lib", "mod", "testing", "tests"}


def uses(folder, name):
    """The other modules of `folder` that this one names, outside its tests."""
    own = ROOT / folder / name
    files = [it for it in own.rglob("*.rs") if it.stem != "tests"] + [
        *own.parent.glob(f"{name}.rs")
    ]
    paths = " ".join(
        it for file in files for it in re.findall(r"\buse (?:crate|super)::[^;]*", file.read_text())
    )
    # `pg` has a `planner` of its own.
    paths = paths.replace("pg::planner", "pg")
    return set(re.findall(r"\w+", paths)) & modules(folder) - {name}


@pytest.mark.parametrize("folder", ["core/src", "src", "src/rows", "src/diagnostics"])
def test_the_page_lists_each_folder_above_those_that_it_uses(folder):
    listed = re.findall(rf"^\| `{folder}/(\w+)/`", PAGE, re.MULTILINE)
    assert set(listed) == {name for name in modules(folder) if (ROOT / folder / name).is_dir()}
    for at, name in enumerate(listed):
        assert not uses(folder, name) & set(listed[:at]), name


def test_the_exact_counters_files_form_no_circle():
    folder = "core/src/exact"
    graphlib.TopologicalSorter({it: uses(folder, it) for it in modules(folder)}).prepare()
    assert "cutting" in uses(folder, "cells")
