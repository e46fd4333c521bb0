"""The files that install the project and describe it. 'make check-install' and 'make check-wheels' try them."""

import runpy
import subprocess
import tomllib
import zipfile

import pytest
import yaml
from helpers import ROOT
from packaging.metadata import Metadata
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import oscar_lib

wheels = runpy.run_path(ROOT / "scripts/check_wheels.py")
PINS = wheels["read_pins"](ROOT / "requirements.txt")


def pinned_version(name):
    return str(PINS[name].specifier).removeprefix("==")


def direct_dependencies():
    """What pyproject.toml asks for, by name."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    needs = [Requirement(need) for group in groups for need in group]
    return {canonicalize_name(need.name): need.specifier for need in needs}


def next_series(name):
    major, minor, *_ = pinned_version(name).split(".")
    return f"{major}.{int(minor) + 1}"


def test_conda_gives_the_compendium_and_pip_gives_the_rest():
    _python, *from_conda, _pip, nested = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    *from_pip, project = nested["pip"]
    compendium = {"jupyterlab", "matplotlib", "nbval", "numpy", "papermill", "scipy", "sympy"}
    allowed = direct_dependencies()
    assert set(from_conda) == {f"{name}{allowed[name]},<{next_series(name)}" for name in compendium}
    assert set(from_pip) == {f"{name}=={pinned_version(name)}" for name in allowed.keys() - compendium}
    assert project == "-e ."


def test_the_citation_has_the_version_and_its_date():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == oscar_lib.__version__ and "date-released" in citation


@pytest.mark.parametrize("path", ["docs/site/requirements.txt", "benchmarks/requirements.txt"])
def test_the_pins_of_other_targets_do_not_override_the_main_ones(path):
    extra = wheels["read_pins"](ROOT / path)
    assert extra and not extra.keys() & PINS.keys()


@pytest.mark.parametrize(
    ("line", "on_linux", "on_a_mac"),
    [
        ("Requires-Dist: numpy>=1", [], []),
        ("Requires-Dist: absent; extra == 'docs'", [], []),
        ("Requires-Dist: absent; platform_system == 'Darwin'", [], ["x needs absent, which is not pinned"]),
        ("Requires-Dist: numpy<2; sys_platform == 'linux'", ["x needs numpy<2, but the pin is ==2.0"], []),
        ("Requires-Python: >=3.11.5", ["x needs Python >=3.11.5"], ["x needs Python >=3.11.5"]),
    ],
)
def test_the_wheel_check_judges_a_need_by_the_platform_asked_for(line, on_linux, on_a_mac):
    package = Metadata.from_email(f"Metadata-Version: 2.1\nName: x\nVersion: 1\n{line}\n")
    pins = {"numpy": Requirement("numpy==2.0")}
    for platform, expected in (("linux-x86_64", on_linux), ("apple-silicon", on_a_mac)):
        markers = wheels["SUPPORTED"][platform].markers("3.11")
        assert list(wheels["unmet_needs"](package, pins, markers)) == expected


@pytest.mark.parametrize("shallow", [False, True])
def test_pip_is_never_given_a_shallow_repository(shallow, tmp_path, capsys):
    """pip itself must not run here, and nothing is cloned: a file in .git is what makes a repository shallow."""
    main = runpy.run_path(ROOT / "scripts/check_install.py")["main"]
    script, installed = main.__globals__, []
    run_git = script["run"]

    def run(*command, cwd):
        if command[0] == "git":
            return run_git(*command, cwd=cwd)
        with zipfile.ZipFile(cwd / "a.whl", "w") as wheel:  # in place of 'pip wheel'
            for package in script["PACKAGES"]:
                wheel.writestr(f"{package}/py.typed", "")

    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    if shallow:
        (tmp_path / ".git/shallow").write_text("1" * 40 + "\n")
    script.update(ROOT=tmp_path, run=run, use=lambda source, folder: installed.append(source))
    main()
    assert len(installed) == 2 - shallow and (f"git+{tmp_path.as_uri()}" in installed) != shallow
    assert ("--unshallow" in capsys.readouterr().out) == shallow
