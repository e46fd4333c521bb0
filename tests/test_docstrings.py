"""Every public name explains itself. The examples themselves are run by pytest's --doctest-modules."""

import inspect
import pkgutil
import re
from functools import cached_property

import pytest
from helpers import PACKAGES, released_names

TOP_LEVEL = [f"{package}:{name}" for package in PACKAGES for name in dir(pkgutil.resolve_name(package))]


def listed(docstring):
    """The names that head an entry in a NumPy section of parameters or attributes."""
    sections = re.findall(
        r"^(?:Other )?(?:Parameters|Attributes)\n-+\n(.*?)(?=^[\w ]+\n---|\Z)", docstring, re.M | re.S
    )
    heads = [line.partition(":")[0] for section in sections for line in section.splitlines() if line[:1].strip()]
    return {name for head in heads for name in re.findall(r"\w+", head)}


def overridden(address):
    """The docstrings of the members that the one at `address` overrides."""
    owner, _, name = address.rpartition(".")
    parents = pkgutil.resolve_name(owner).__mro__[1:] if ":" in owner else ()
    return [inspect.getdoc(vars(parent)[name]) or "" for parent in parents if name in vars(parent)]


def gaps(thing, is_top_level, inherited=()):
    """What the docstring of `thing` lacks.

    Below the top level, a parameter may be explained in a sentence, or in an `inherited` docstring.
    """
    if inspect.isclass(thing):
        # A class must not lean on its parent's docstring, or on the signature that a dataclass puts there.
        docstring = inspect.cleandoc(thing.__doc__ or "")
        if docstring.startswith(f"{thing.__name__}("):
            docstring = ""
    elif callable(thing) or isinstance(thing, property | cached_property):
        docstring = inspect.getdoc(thing)
    else:
        return []  # a constant
    if not docstring:
        return ["a docstring"]
    explained = listed(docstring) | {"self"}
    if not is_top_level:
        for text in (docstring, *inherited):
            explained |= listed(text) | set(re.findall(r"`(\w+)`", text))
    parameters = inspect.signature(thing).parameters if callable(thing) else ()
    lacking = [name for name in parameters if name not in explained and name[0] != "_"]
    if is_top_level and ">>> " not in docstring:
        lacking.append("an example")
    return lacking


def test_every_public_name_explains_its_parameters_and_each_top_level_one_has_an_example():
    found = {}
    for address in [*TOP_LEVEL, *released_names()]:
        if lacking := gaps(pkgutil.resolve_name(address), address in TOP_LEVEL, overridden(address)):
            found[address] = lacking
    assert not found, "\n".join(f"{address} lacks {', '.join(lacking)}" for address, lacking in found.items())


@pytest.mark.parametrize(
    ("docstring", "is_top_level", "lacking"),
    [
        (None, False, ["a docstring"]),
        ("Of `rate`, and n.", False, ["n"]),
        (
            "Of `rate`.\n\nParameters\n----------\nn\n    At that rate.\n\nReturns\n-------\nrate",
            True,
            ["rate", "an example"],
        ),
        ("Text.\n\nParameters\n----------\nrate, n : float\n    Both.\n\nExamples\n--------\n>>> 1\n1", True, []),
    ],
)
def test_a_gap_is_noticed(docstring, is_top_level, lacking):
    def function(rate, n):
        pass

    function.__doc__ = docstring
    assert gaps(function, is_top_level) == lacking
