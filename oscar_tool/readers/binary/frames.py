"""The frames and series that pandas writes to HDF5, in its "fixed" and its "table" layout.

A table keeps its column names as pickles. Their strings are picked out of the opcodes, and nothing is run.
"""

import pickletools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import ArrayTable
from .attributes import as_text
from .stored import Selector, Stored

#: Takes a name, the path of a dataset and the axis of its samples.
Opener = Callable[[str, str, int], Stored | None]


@dataclass(frozen=True)
class _Part:
    """A column of the frame."""

    label: str
    tap: Selector
    kind: str  #: its type in pandas


def _literals(pickled: Any) -> list[str]:
    """The strings and numbers in a pickle, in order."""
    kinds = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")
    found = pickletools.genops(bytes(pickled))
    return [str(value) for code, value, _ in found if value is not None and any(kind in code.name for kind in kinds)]


def _name(attributes: Any, otherwise: str) -> str:
    name = as_text(attributes.get("name", "N."))
    return otherwise if name == "N." or "\n" in name else name


def _labels(dataset: Any) -> list[str]:
    """None, if they have several levels or are pickled."""
    cells = [] if dataset is None else dataset[()]
    return [] if any(isinstance(cell, np.ndarray) for cell in cells) else list(map(as_text, cells))


def _fixed(table: ArrayTable, name: str, group: Any, open_stored: Opener) -> tuple[list[_Part], list[str]]:
    """The columns, and the order in which the frame has them."""
    parts, is_series = [], "values" in group
    if (index := "index" if is_series else "axis1") in group and (
        stored := open_stored(f"{name}/{index}", f"{name}/{index}", 0)
    ):
        attributes = group[index].attrs
        parts.append(_Part(_name(attributes, "index"), Selector(stored), as_text(attributes.get("kind", ""))))
    elif index not in group:
        table.leave_out(f"{name}/index", "has several levels", samples=False)
    blocks = {"values": [_name(group.attrs, "values")]} if is_series else {}
    for k in range(int(group.attrs.get("nblocks", 0))):
        items = group.get(f"block{k}_items")
        count = group[f"block{k}_values"].shape[-1]
        blocks[f"block{k}_values"] = _labels(items) or [f"block{k}[{j}]" for j in range(count)]
    for key, labels in blocks.items():
        kind = "object" if group[key].dtype.hasobject else as_text(group[key].attrs.get("value_type", ""))
        if stored := open_stored(f"{name}/{key}", f"{name}/{key}", 0):
            parts += [_Part(label, Selector(stored, k), kind) for k, label in enumerate(labels)]
    return parts, _labels(group.get("axis0"))


def _table(name: str, group: Any, open_stored: Opener) -> tuple[list[_Part], list[str]]:
    if not (stored := open_stored(name, f"{name}/table", 0)):
        return [], []
    attributes, dtype, parts = group["table"].attrs, group["table"].dtype, []
    about = _literals(group.attrs.get("info", b"N."))
    for field in dtype.names:
        if field == "index":
            label = about[about.index("index_name") + 1] if "index_name" in about[:-1] else field
            label = field if label.startswith("values_block") else label
            parts.append(_Part(label, Selector(stored, 0, (field,)), as_text(attributes["index_kind"])))
            continue
        kind, labels = as_text(attributes[f"{field}_dtype"]), _literals(attributes[f"{field}_kind"])
        kind = "category" if as_text(attributes.get(f"{field}_meta", "")) == "category" else kind
        if not dtype[field].shape:
            parts.append(_Part(field, Selector(stored, 0, (field,)), kind))
        elif len(labels) == dtype[field].shape[0]:
            parts += [_Part(label, Selector(stored, 0, (field, k)), kind) for k, label in enumerate(labels)]
        else:
            parts += [
                _Part(f"{field}[{k}]", Selector(stored, 0, (field, k)), kind) for k in range(dtype[field].shape[0])
            ]
    return parts, _literals(group.attrs["non_index_axes"])[1:]


def describe(table: ArrayTable, name: str, group: Any, open_stored: Opener) -> None:
    parts, order = _table(name, group, open_stored) if "table" in group else _fixed(table, name, group, open_stored)
    position = {label: k for k, label in enumerate(order)}
    heads: dict[Stored, np.ndarray] = {}
    for part in sorted(parts, key=lambda part: position.get(part.label, -1)):
        label, tap = f"{name}/{part.label}", part.tap
        if part.kind in ("object", "str", "bool") or not tap.stored.length:
            table.leave_out(label, "holds no numbers, or pickled ones, which are never loaded", samples=False)
            continue
        if part.kind.startswith(("datetime64", "timedelta64")):
            kind, _, unit = part.kind.partition("[")
            tap = replace(tap, view=f"{kind}[{unit.partition(',')[0].rstrip(']') or 'ns'}]")
        elif part.kind == "category":
            tap = replace(tap, view="str")
        if tap.stored not in heads:
            heads[tap.stored] = table.head(tap.stored)
        table.add_parts(label, name, tap, heads[tap.stored][:, tap.channel], named=True)
