"""Programs written against an earlier release keep working, without a warning."""

import inspect
import pkgutil
import subprocess
import sys

import pytest
from helpers import released_names

import oscar_methods
import oscar_tool

RELEASED = released_names()


def python(*arguments):
    return subprocess.run([sys.executable, "-W", "error", *arguments], capture_output=True, text=True, timeout=120)


@pytest.mark.filterwarnings("error:::oscar_lib")
@pytest.mark.parametrize("address", RELEASED)
def test_a_released_name_still_takes_the_same_arguments(address):
    thing, old = pkgutil.resolve_name(address), RELEASED[address]
    if not old:
        assert thing is not None
        return
    parameters = inspect.signature(thing).parameters
    positional = [entry.partition("=")[0] for entry in old if entry[0] != "*"]
    assert list(parameters)[: len(positional)] == positional
    for entry in old:
        name, _, default = entry.lstrip("*").partition("=")
        assert name in parameters
        if default not in ("", "..."):
            assert repr(parameters[name].default).replace(" ", "") == default
    inspect.signature(thing).bind(**{entry.lstrip("*"): None for entry in old if "=" not in entry})


def test_an_old_address_gives_the_very_same_object():
    from oscar_lib.analysis.report import Detection

    from oscar_lib import Telegraph
    from oscar_lib.plots import draw_evidence
    from oscar_lib.stats import telegraph

    assert Telegraph is telegraph.Telegraph is oscar_methods.Telegraph
    assert (Detection, draw_evidence) == (oscar_tool.Detection, oscar_tool.draw_evidence)
    assert telegraph.__name__ == "oscar_methods.stats.telegraph"


@pytest.mark.parametrize(
    "program",
    [
        "import oscar_lib; oscar_lib.stats.telegraph.Telegraph",
        "import oscar_lib.theory.planning as planning; planning.Plan",
        "from oscar_lib import *; Telegraph, detect, Energy",
    ],
)
def test_old_imports_work_first_thing_in_a_program(program):
    result = python("-c", program)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_old_module_still_runs_the_command():
    assert python("-m", "oscar_lib", "--version").stdout == f"oscar-sprt {oscar_tool.__version__}\n"


def test_what_never_existed_is_still_an_error():
    import oscar_lib

    assert not hasattr(oscar_lib, "nothing") and not hasattr(oscar_lib.stats, "nothing")
    with pytest.raises(ModuleNotFoundError, match=r"oscar_lib\.analysis\.nothing"):
        import oscar_lib.analysis.nothing
