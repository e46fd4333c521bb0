"""The website's sources. Building it needs Sphinx, and is left to 'make site'."""

import json
import re
import runpy
import shutil

import pytest
import yaml
from helpers import ROOT

import oscar_lib

build_site = runpy.run_path(ROOT / "scripts/build_site.py")
gather = build_site["gather"]


@pytest.fixture
def root(tmp_path):
    skipped = shutil.ignore_patterns(".*", "build", "results", "oscar_*", "tests", "*.pdf", "*.png")
    return shutil.copytree(ROOT, tmp_path / "root", ignore=skipped)


def test_new_pages_names_and_numbers_need_no_editing(root, tmp_path, monkeypatch):
    (root / "docs/zebra.md").write_text("# Zebra\n")
    with (root / "figures/worst_case.csv").open("a") as file:
        file.write("minimax test,0.5,9.87,\n")
    monkeypatch.setitem(oscar_lib._HOMES, "Pairwise", ".stats.pairwise")
    gather(root, tmp_path / "source")
    front, api = ((tmp_path / "source" / name).read_text(encoding="utf-8") for name in ("index.md", "docstrings.rst"))
    assert "\ndocs/zebra.md\n" in front and "9.87" in front
    for entry in ("class:: oscar_lib.Pairwise", "function:: oscar_methods.plan", "class:: oscar_lib.sprt.Stream"):
        assert entry in api
    _, paper, methods, tool = re.split(r"^``oscar_\w+``\n-+$", api, flags=re.M)
    for package, section in (("oscar_lib", paper), ("oscar_methods", methods), ("oscar_tool", tool)):
        assert set(re.findall(r"^\.\. auto\w+:: (\w+)", section, re.M)) == {package}


@pytest.mark.parametrize("package", build_site["PACKAGES"], ids=lambda package: package.__name__)
def test_the_overview_lists_each_top_level_name_under_its_own_package(package):
    sections = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("\n## ")
    (section,) = [section for section in sections if section.startswith(f"`{package.__name__}`")]
    listed = set(re.findall(r"`(\w+)[(`]", section))
    assert {name for name in dir(package) if not name.startswith("_")} - listed == set()


def test_long_cells_are_folded_in_the_copy_only(root, tmp_path):
    gather(root, tmp_path / "source")
    for folder, folded in ((root, False), (tmp_path / "source", True)):
        cells = json.loads((folder / "notebooks/06_revisited.ipynb").read_text(encoding="utf-8"))["cells"]
        assert any("hide-input" in cell["metadata"].get("tags", []) for cell in cells) == folded


def test_a_number_that_the_figures_lack_stops_the_build(root, tmp_path):
    (root / "figures/bank_range.csv").write_text("flip_prob,error\n0.1,0.02\n")
    with pytest.raises(ValueError, match=r"bank_range\.csv has no row"):
        gather(root, tmp_path / "source")


def test_the_workflow_publishes_what_the_checks_built():
    jobs = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text())["jobs"]
    checkout, *_, check, upload = jobs["check"]["steps"]
    assert checkout["with"]["fetch-depth"] == 0
    assert (check["run"], upload["with"]["path"], jobs["publish"]["needs"]) == ("bash .ci/run", "build/site", "check")
    assert "make site" in (ROOT / ".ci/run").read_text().splitlines()
