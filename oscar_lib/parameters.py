"""A notebook's parameters: lists as they come from a command line, and the record that goes into each CSV file."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from inspect import ismodule
from itertools import takewhile
from numbers import Real
from typing import Any


def as_list(value: Any) -> list[Any]:
    """The numbers in `value`, which may be one number, several, or text such as papermill's ``-p`` passes on.

    >>> as_list("0.01,0.1"), as_list(0.01)
    ([0.01, 0.1], [0.01])
    """
    items = value
    if isinstance(value, str):
        with suppress(ValueError, SyntaxError):
            items = ast.literal_eval(value)
    items = list(items) if hasattr(items, "__len__") and not isinstance(items, str) else [items]
    if not items or not all(isinstance(item, Real) for item in items):
        raise ValueError(f"expected numbers with commas between them, such as 0.01,0.1, got {value!r}")
    return items


def _is_parameter(name: str, value: Any) -> bool:
    """False for what IPython, or a start-up file, defines before a notebook's first cell runs."""
    return not (name.startswith("_") or name in ("In", "Out") or callable(value) or ismodule(value))


def parameters_in(names: Mapping[str, Any]) -> dict[str, Any]:
    """A notebook's parameters as they now are, given its ``globals()`` as `names`.

    They are the variables that it defined before ``output_dir``, which ends its first cell.
    """
    if "output_dir" not in names:
        raise ValueError("the notebook's first cell must set its parameters, and output_dir last")
    first = takewhile(lambda name: name != "output_dir", names)
    return {name: names[name] for name in first if _is_parameter(name, names[name])}
