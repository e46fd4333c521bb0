"""The one way in which binary formats give labels and units to columns that are known only by their position.

A *legend* is a list of texts anywhere in a file: an attribute, an array of strings, a cell array, a field of a table,
or numbered settings such as ``label1`` and ``label2``. A legend that is as long as a matrix is wide gives that
matrix's columns their labels or their units. `column_units` then deals with units that are stated by name.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from .. import labels, units
from ..column_units import about_units
from ..table import MAX_COLUMNS, SETTING_LENGTH, SHORT, Column, ColumnTable, Stake, ancestry, basename, parent

#: For each position in a matrix, a record or a cell array, the columns that it gave: two if it is complex.
Positions = list[list[Column]]

#: The words by which a key says that it lists labels. Where two lists compete, the earlier word wins.
_LABEL_WORDS = (
    *("columns", "column", "cols", "col", "channels", "channel", "chans", "chan", "ch"),
    *("labels", "label", "names", "name", "variables", "fields", "signals"),
    *("headers", "header", "headings", "legend", "titles", "keys"),
)
#: Words that may go with those, or with "units", and do not make the list one of something else.
_NEUTRAL_WORDS = {
    *("unit", "units", "physical", "phys", "engineering", "si", "string", "list", "of"),
    *("data", "signal", "variable", "var", "field", "meta", "metadata", "info", "hdr", "properties"),
}
#: Under these words, an X and a Y are directions.
_WORDS_OF_SPACE = {"axes", "axis", "dims", "dimensions", "coords", "coordinates", "position", "scan", "stage"}
_LAST_NUMBER = re.compile(r"(?P<before>.*?)(?P<number>(?<!\d)\d{1,4})(?P<after>\D*)")


class _Legend(NamedTuple):
    path: str  #: where it is in the file, with # in place of a number that counts its entries
    cells: list[str]
    is_array: bool = False  #: whether the file holds it as an array of its own

    @property
    def place(self) -> tuple[str, int]:
        """Its group and its length. Lists that share both are taken to be in the same order."""
        return parent(self.path.replace("/#", "")), len(self.cells)


#: Each group around a matrix, the nearest first, with the legends that speak for it.
_Near = list[tuple[str, list[_Legend]]]


def attach_legends(table: ColumnTable, ordered: Mapping[str, Positions], texts: Mapping[str, list[str]]) -> None:
    """Give columns the labels and units that lists in the file hold, and say which lists could not be used.

    Parameters
    ----------
    table : ColumnTable
        Its settings are searched for lists, and its columns are changed.
    ordered : mapping of str to Positions
        The matrices, records and cell arrays, by name.
    texts : mapping of str to list of str
        The arrays of text, by name.
    """
    longest = max((column.length or 0 for column in table.columns), default=0)
    channels = [column for column in table.columns if (column.length or 0) >= min(longest, SHORT + 1)]
    occupied = {"", *(group for column in channels for group in ancestry(column.group))}

    def home(path: str) -> str:
        """The nearest group with channels: a group without any, such as "metadata", speaks for its parent."""
        return next(group for group in ancestry(parent(path)) if group in occupied)

    entries = dict(_entries(table))
    legends = [_Legend(name, cells, is_array=True) for name, cells in texts.items() if len(cells) != longest]
    legends += _lists(entries)
    at_home = defaultdict(list)
    for legend in legends:
        if any(legend.cells):
            at_home[home(legend.path)].append(legend)
    for name in table.left_out:
        # Something unreadable, such as a pickle, may have held labels.
        if name not in texts and name not in table.text_columns and table.left_out[name] != "is empty":
            at_home[home(name)].append(_Legend(name, []))
            if about_units(name):
                table.pass_over(f"the units in {name!r} cannot be read", Stake.UNITS, home(name))

    for name, positions in ordered.items():
        if sum(map(bool, positions)) > 1:
            near = [(group, at_home.get(group, [])) for group in ancestry(name)]
            _attach_labels(table, name, positions, near)
            _attach_units(table, name, positions, near)
    for column in table.columns:
        if column.named and column.group in ordered:
            # A matrix's attributes "Y_unit: V" or "columns: X (mV), Y (V)" are not about each of its columns.
            # They remain among the settings of the matrix as a group, where they are matched by name.
            shared = table.settings.get(column.group, [])
            column.settings = [pair for pair in column.settings if not (_may_state_units(*pair) and pair in shared)]
    known = {labels.parse(column.leaf).key for column in channels if not column.unit}
    for path, name, unit in _units_by_name(entries, legends):
        if labels.parse(name).key in known and (group := home(path)) != parent(path):
            table.settings[group].insert(0, (f"{name} unit", unit))


def _may_state_units(key: str, value: str) -> bool:
    return "unit" in key.casefold() or bool(re.search(units.UNMISTAKABLE, value[:SETTING_LENGTH]))


def _entries(table: ColumnTable) -> Iterator[tuple[str, str]]:
    """The path and value of every setting. One that holds JSON gives an entry for each value within it."""
    for group, settings in table.settings.items():
        for key, value in settings:
            path = f"{group}/{key}".lstrip("/")
            found = [(path, value)]
            if value.startswith(("{", "[")):
                with suppress(ValueError, RecursionError):
                    found = list(_flattened(path, json.loads(value if '"' in value else value.replace("'", '"'))))
            yield from found


def _flattened(path: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flattened(f"{path}/{key}", inner)
    else:
        yield path, "" if value is None else str(value)


def _lists(entries: Mapping[str, str]) -> Iterator[_Legend]:
    """The lists among the settings: values with several cells, and settings whose paths differ only in a number."""
    numbered: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for path, value in entries.items():
        if match := _LAST_NUMBER.fullmatch(path[:400]):
            numbered[f"{match['before']}#{match['after']}"][int(match["number"])] = value.strip()
        cells = _cells(path, value)
        if len(cells) > 1:
            yield _Legend(path, cells)
    for path, by_number in numbered.items():
        if len(by_number) > 1 and min(by_number) <= 1 and max(by_number) - min(by_number) + 1 == len(by_number):
            yield _Legend(path, [by_number[number] for number in sorted(by_number)])


def _cells(path: str, value: str) -> list[str]:
    """A setting's value, split at whatever seems to separate its entries."""
    key = path.casefold()
    if "\t" in value:
        cells = value.split("\t")
    elif key.endswith(("name", "label")):  # one name may well have a comma or a blank in it
        return [value]
    elif re.search("[,;|\n]", value.strip()) or not key.endswith(("s", "header", "legend")):
        cells = re.split("[,;|\n]", value.strip(), maxsplit=MAX_COLUMNS)
    else:  # at blanks, but not between a name and its unit in brackets
        cells = re.split(r"(?<=[\])])\s+|(?<=\S)\s+(?![\s\[(])", value.strip(), maxsplit=MAX_COLUMNS)
    if value.startswith(("(", "[")) and not units.is_unit(cells[0].strip()):  # a printed tuple or list
        cells[0] = cells[0][1:]
        cells[-1] = cells[-1][:-1]
    return [cell.strip(" '\"") for cell in cells]


@lru_cache(maxsize=1 << 12)
def _words(key: str) -> frozenset[str]:
    """The words of a key, even if they are run together as in ``colheaders``, and without its numbers."""
    spaced = re.sub("(?i)/|(?=(?:names?|labels?|headers?|units?)$)", " ", key)
    return frozenset(word for word in labels.words(spaced) if not word.isdecimal())


def _rank(legend: _Legend, group: str, matrix: str, of_units: bool) -> tuple[bool, int] | None:
    """How surely a legend in `group` gives a matrix's labels or units; lower is surer, and None if it does not."""
    key = legend.path.removeprefix(f"{group}/").replace("/#", "")
    words = _words(key)
    last = _words(basename(key))
    if of_units != bool(last & {"unit", "units"}):
        return None
    its_name = _words(basename(matrix))
    if words <= {*_LABEL_WORDS, *_NEUTRAL_WORDS, *its_name}:
        order = [k for k, word in enumerate(_LABEL_WORDS) if word in last]
        if order or of_units:
            return not words & its_name, min(order, default=0)
    # Under a key that says nothing, the cells may: a list with an X and a Y in it is one of labels.
    if of_units or words & _WORDS_OF_SPACE:
        return None
    sides = {part.side for part in map(labels.part, legend.cells[:SHORT]) if part}
    return (True, len(_LABEL_WORDS)) if sides == {0, 1} else None


def _best(matrix: str, width: int, near: _Near, of_units: bool) -> tuple[_Legend | None, list[_Legend]]:
    """The nearest legend that fits, unless an equally sure one contradicts it; and those that may have been meant."""
    doubtful: list[_Legend] = []
    for group, legends in near:
        fitting = defaultdict(list)
        for legend in legends:
            rank = _rank(legend, group, matrix, of_units)
            if rank and len(legend.cells) == width:
                fitting[rank].append(legend)
            elif rank or (legend.is_array and len(legend.cells) == width and not all(map(units.is_unit, legend.cells))):
                doubtful.append(legend)
        if fitting:
            first, *others = fitting[min(fitting)]
            if any(other.cells != first.cells for other in others):
                return None, [first, *others]
            return first, []
    return None, doubtful


def _leaves(positions: Positions) -> list[str]:
    return [columns[0].leaf if columns else "" for columns in positions]


def _reorders(legend: _Legend, leaves: list[str]) -> bool:
    """Whether a list has the columns' present names, but in another order."""
    return legend.cells != leaves and bool(set(legend.cells) & set(leaves) - {""})


def _attach_labels(table: ColumnTable, matrix: str, positions: Positions, near: _Near) -> None:
    legend, doubtful = _best(matrix, len(positions), near, of_units=False)
    if doubtful:
        listed = " and ".join(repr(other.path) for other in doubtful[:2])
        text = f"the labels in {listed} could not be matched to the {len(positions)} columns of {matrix!r}"
        table.pass_over(text, Stake.NAMES, matrix)
    if legend is None or _reorders(legend, _leaves(positions)):
        return
    table.text_columns.pop(legend.path, None)
    for columns, label in zip(positions, legend.cells, strict=True):
        if len(columns) == 1 and label and label != columns[0].leaf:
            columns[0].label = label
            columns[0].named = True


def _attach_units(table: ColumnTable, matrix: str, positions: Positions, near: _Near) -> None:
    """A list of units that fits nothing stays among the settings or tags, where `column_units` will speak of it."""
    legend, _ = _best(matrix, len(positions), near, of_units=True)
    if legend is None:
        return
    beside = [other for _, legends in near for other in legends if other.place == legend.place]
    if any(_reorders(other, _leaves(positions)) for other in beside if other is not legend):
        return  # the units follow that list's order, and `_units_by_name` pairs them with it
    table.text_columns.pop(legend.path, None)
    for columns, unit in zip(positions, legend.cells, strict=True):
        if len({column.name.removesuffix(".real").removesuffix(".imag") for column in columns}) == 1:
            for column in columns:
                column.unit = unit


def _units_by_name(entries: Mapping[str, str], legends: list[_Legend]) -> Iterator[tuple[str, str, str]]:
    """A path, a name and its unit, from ``units/x``, ``x/unit``, or a list of names beside a list of units."""
    for path, value in entries.items():
        if "unit" in path.casefold() and "/" in path:
            outer, inner = path.split("/")[-2:]
            if about_units(outer):
                yield path, inner, value
            elif inner.casefold() in ("unit", "units"):
                yield path, outer, value
    at_place = defaultdict(list)
    for legend in legends:
        at_place[legend.place].append(legend)
    for of_units in legends:
        if about_units(of_units.path.replace("/#", "")):
            for names in (other for other in at_place[of_units.place] if other is not of_units):
                yield from ((f"{names.path}/#", *pair) for pair in zip(names.cells, of_units.cells, strict=True))
