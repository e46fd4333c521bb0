"""Plain values out of the pickles that PyTables keeps as attributes. Their opcodes are read, and nothing is run."""

import pickletools
from typing import Any

_LITERALS = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")


def literals(pickled: bytes) -> list[str]:
    """The strings and numbers in a pickle, in order and as text, whatever else it holds."""
    opcodes = pickletools.genops(bytes(pickled))
    return [str(value) for code, value, _ in opcodes if any(kind in code.name for kind in _LITERALS)]


def plain_value(pickled: bytes) -> Any:
    """The value of a pickle of protocol 0, if it holds only lists, tuples, dictionaries, strings and numbers.

    Parameters
    ----------
    pickled : bytes

    Returns
    -------
    object
        None if it holds anything else, or is no pickle. Tuples become lists.

    Examples
    --------
    >>> import pickle
    >>> plain_value(pickle.dumps({"X": ("mV", 2)}, 0)), plain_value(pickle.dumps(range(3), 0))
    ({'X': ['mV', 2]}, None)
    """
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    try:
        for code, value, _ in pickletools.genops(bytes(pickled)):
            if code.name in (*_LITERALS, "NONE"):
                stack.append(value)
            elif code.name == "MARK":
                marks.append(len(stack))
            elif code.name in ("LIST", "TUPLE", "DICT"):
                start = marks.pop()
                stack[start:] = [{} if code.name == "DICT" else stack[start:]]
            elif code.name == "APPEND":
                item = stack.pop()
                stack[-1].append(item)
            elif code.name == "SETITEM":
                item = stack.pop()
                key = stack.pop()
                stack[-1][str(key)] = item
            elif code.name == "PUT":
                memo[value] = stack[-1]
            elif code.name == "GET" and not isinstance(memo[value], list | dict):  # shared lists could nest endlessly
                stack.append(memo[value])
            elif code.name != "STOP":
                return None
        return stack.pop()
    except (ValueError, LookupError, AttributeError, TypeError):
        return None
