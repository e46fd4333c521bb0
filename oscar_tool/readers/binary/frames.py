"""The frames and series that pandas writes to HDF5, in its "fixed" and its "table" layout."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import labels, units
from ..column_units import about_units
from ..table import Stake
from .arrays import ArrayTable
from .attributes import as_text
from .pickles import literals, plain_value
from .stored import Selector, Stored

#: Takes the name of a dataset within the frame's group. Gives None, and says why, if that cannot be read.
Opener = Callable[[str], Stored | None]

_HDF5_BITFIELD = 4  # H5T_BITFIELD, the class of type in which PyTables stores true and false


@dataclass(frozen=True)
class _FrameColumn:
    label: str
    selector: Selector
    kind: str  #: its type in pandas
    named: bool = True  #: False if the label was made up here


def describe_frame(table: ArrayTable, name: str, group: Any, open_stored: Opener) -> None:
    """Add the index and the columns of a frame or series, in the frame's own order.

    Parameters
    ----------
    table : ArrayTable
    name : str
        The path of the frame in the file.
    group : h5py.Group
        The group at that path.
    open_stored : Opener
    """
    if "table" in group:
        columns, order = _table_layout(group, open_stored)
    else:
        columns, order = _fixed_layout(group, open_stored)
        if "axis1_nlevels" in group.attrs or "index_nlevels" in group.attrs:
            table.left_out[f"{name}/index"] = "has several levels"
            text = f"the index of {name!r} has several levels and is not read, so gaps or interleaved channels"
            table.pass_over(f"{text} cannot be seen; save the frame after reset_index()", Stake.SAMPLES, name)
    if not all(column.named for column in columns):
        table.pass_over(f"the names of the columns of {name!r} are pickled, and cannot be read", Stake.NAMES, name)
    position = {label: k for k, label in enumerate(order)}
    for column in sorted(columns, key=lambda column: position.get(column.label, -1)):
        path = f"{name}/{column.label}"
        selector = column.selector
        if column.kind in ("object", "str", "bool") or not selector.stored.length:
            may_be_a_signal = column.kind != "bool" and not about_units(path) and bool(labels.part(column.label))
            table.leave_out(path, "holds no numbers, or pickled ones, which are never loaded", samples=may_be_a_signal)
            continue
        if column.kind.startswith(("datetime64", "timedelta64")):
            kind, _, unit = column.kind.partition("[")
            selector = replace(selector, view=f"{kind}[{unit.partition(',')[0].rstrip(']') or 'ns'}]")
        elif column.kind == "category":
            selector = replace(selector, view="str")
        table.add_parts(path, name, selector, named=True)


def join_levels(columns: Sequence[Sequence[Any]], level_names: Sequence[str] = ()) -> list[str]:
    """One label for each column of a frame whose columns have several levels.

    Parameters
    ----------
    columns : sequence of tuple
        Each column's entry in each level.
    level_names : sequence of str, optional
        A level holds units if its name says so, or if all its entries are units and the others tell the columns apart.

    Returns
    -------
    list of str

    Examples
    --------
    >>> join_levels([("lockin", "X", "mV"), ("lockin", "Y", "V")])
    ['lockin/X (mV)', 'lockin/Y (V)']
    """
    rows = [["" if cell is None else str(cell) for cell in column] for column in columns]
    suffixes = [""] * len(rows)
    for k in reversed(range(len(rows[0]) if rows else 0)):
        rest = [row[:k] + row[k + 1 :] for row in rows]
        by_name = k < len(level_names) and about_units(level_names[k])
        # In the first level, a "T" or an "A" is more likely a name.
        by_entries = all(units.is_unit(row[k]) if k else re.fullmatch(units.UNMISTAKABLE, row[k]) for row in rows)
        if by_name or (by_entries and len(set(map(tuple, rest))) == len(rows) and all(map(any, rest))):
            suffixes = [f" ({unit})" if (unit := units.tidy(row[k])) else "" for row in rows]
            rows = rest
            break
    return ["/".join(filter(None, row)) + suffix for row, suffix in zip(rows, suffixes, strict=True)]


def _name(attributes: Any, otherwise: str) -> str:
    """The name of an index or a series, unless it is pickled, as None is."""
    name = as_text(attributes.get("name", "N."))
    return otherwise if name == "N." or "\n" in name else name


def _cells(dataset: Any) -> list[str]:
    """The labels in a dataset; none if they are pickled."""
    cells = [] if dataset is None else dataset[()]
    return [] if any(isinstance(cell, np.ndarray) for cell in cells) else list(map(as_text, cells))


def _fixed_labels(group: Any, key: str) -> list[list[str]]:
    """Each column's entry in each level of the index stored under `key`; none if they are pickled."""
    levels = []
    for k in range(int(group.attrs.get(f"{key}_nlevels", 0))):
        entries = _cells(group[f"{key}_level{k}"])
        if not entries:
            return []
        levels.append([entries[code] if code >= 0 else "" for code in group[f"{key}_label{k}"][()]])
    return [list(row) for row in zip(*(levels or [_cells(group.get(key))]), strict=True)]


def _fixed_layout(group: Any, open_stored: Opener) -> tuple[list[_FrameColumn], list[str]]:
    """The columns, and their labels in the frame's order. The frame has one matrix, a block, for each type."""
    columns = []
    is_series = "values" in group
    index = "index" if is_series else "axis1"
    if index in group and (stored := open_stored(index)):
        attributes = group[index].attrs
        columns.append(_FrameColumn(_name(attributes, "index"), Selector(stored), as_text(attributes.get("kind", ""))))
    rows = _fixed_labels(group, "axis0")
    level_names = [_name(group[f"axis0_level{k}"].attrs, "") for k in range(int(group.attrs.get("axis0_nlevels", 0)))]
    label_of = dict(zip(map(tuple, rows), join_levels(rows, level_names), strict=True))
    blocks = {"values": [_name(group.attrs, "values")]} if is_series else {}
    for k in range(int(group.attrs.get("nblocks", 0))):
        items = _fixed_labels(group, f"block{k}_items")
        blocks[f"block{k}_values"] = [label_of.get(tuple(row), "/".join(row)) for row in items]
    for key, names in blocks.items():
        if group[key].dtype.hasobject:
            kind = "object"
        elif group[key].id.get_type().get_class() == _HDF5_BITFIELD:
            kind = "bool"
        else:
            kind = as_text(group[key].attrs.get("value_type", ""))
        if stored := open_stored(key):
            made_up = (f"{key.removesuffix('_values')}[{k}]" for k in range(stored.shape[-1]))
            for k, label in enumerate(names or made_up):
                columns.append(_FrameColumn(label, Selector(stored, k), kind, named=bool(names)))
    return columns, list(label_of.values())


def _table_layout(group: Any, open_stored: Opener) -> tuple[list[_FrameColumn], list[str]]:
    """The columns, and their labels in the frame's order. The frame is one array of records, with pickled labels."""
    stored = open_stored("table")
    if stored is None:
        return [], []
    attributes = group["table"].attrs
    dtype = group["table"].dtype
    about = literals(group.attrs.get("info", b"N."))
    axes = plain_value(group.attrs["non_index_axes"])
    order = literals(group.attrs["non_index_axes"])[1:]
    label_of: dict[str, str] = {}
    if axes and axes[0][1] and isinstance(axes[0][1][0], list):  # several levels
        level_names = about[about.index("names") + 1 :] if "names" in about else []
        order = join_levels(axes[0][1], level_names)
        label_of = dict(zip(map(str, axes[0][1]), order, strict=True))
    columns = []
    for field in dtype.names:
        if field == "index":
            label = about[about.index("index_name") + 1] if "index_name" in about[:-1] else field
            label = field if label.startswith("values_block") else label
            columns.append(_FrameColumn(label, Selector(stored, 0, (field,)), as_text(attributes["index_kind"])))
            continue
        kind = as_text(attributes[f"{field}_dtype"])
        if as_text(attributes.get(f"{field}_meta", "")) == "category":
            kind = "category"
        if not dtype[field].shape:
            columns.append(_FrameColumn(field, Selector(stored, 0, (field,)), kind))
            continue
        items = plain_value(attributes[f"{field}_kind"]) or literals(attributes[f"{field}_kind"])
        named = len(items) == dtype[field].shape[0]
        for k in range(dtype[field].shape[0]):
            label = label_of.get(str(items[k]), str(items[k])) if named else f"{field}[{k}]"
            columns.append(_FrameColumn(label, Selector(stored, 0, (field, k)), kind, named))
    return columns, order
