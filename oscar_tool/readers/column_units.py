"""The one place that gives columns their units, from whatever a file of any format says about them."""

import re
from collections.abc import Iterator

import numpy as np

from . import labels, units
from .table import Column, ColumnTable, Settings, Stake, ancestry, parent

#: Keys that give the unit of what they stand beside. To an oscilloscope, y is any signal and x is the time.
_UNIT_KEYS = ("", "y", "vertical", "string", "nidescription")
_TIME_UNIT_KEYS = ("time", "t", "x", "horizontal")
_UNIT_WORD = re.compile(r"(?i)units?(?:[ _](?:of|for)(?![a-z]))?")
_ENTRY = re.compile(r"(?P<name>[^\s,;:={'\"][^,;:={'\"]{0,40})['\"]?\s*[:=]\s*['\"]?(?P<unit>[^\s,;:='\"}]+)")
#: A unit within a text, but not that of a quantity such as "10 mV".
_MENTION = re.compile(rf"(?<![^\W_])(?<!\d )(?<!\d\.)(?:{units.UNMISTAKABLE})(?![^\W_])")
_LONGEST = 2000  # characters of a setting that are looked at


def attach_units(table: ColumnTable) -> None:
    """Fill in the `unit` of each column of `table`, and record the units that could not be attached.

    The first of these counts: the unit that the format has set; the column's own attribute; its label; a column
    of units beside it; the nearest setting that names it, such as ``x_unit``; the nearest setting for all columns.
    """
    stated: dict[str, dict[str, str]] = {}  # for each group, the units by what they are the unit of
    for group, settings in table.settings.items():
        if about_units(group):  # a struct or dictionary of units speaks of the columns beside it
            group, settings = parent(group), [(f"{key} unit", value) for key, value in settings]
        stated.setdefault(group, {}).update(_statements(settings))
    beside = _columns_of_units(table)
    for column in table.columns:
        own = dict(_statements(column.settings))
        column.unit = (
            units.tidy(column.unit)
            or next((own[key] for key in _UNIT_KEYS if key in own), "")
            or (labels.parse(column.title).unit if column.named else "")
            or beside.get(column.name, "")
            or _from_groups(column, stated)
        )
    _pass_over_the_rest(table)


def about_units(key: str) -> bool:
    """Whether the last part of `key` has the word "unit" or "units" in it."""
    return bool({"unit", "units"} & set(labels.words(key.rpartition("/")[2])))


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _statements(settings: Settings) -> Iterator[tuple[str, str]]:
    """Each unit that settings state, after the plain name of what it is the unit of; that is empty for "units: V"."""
    for key, value in settings:
        value = value[:_LONGEST].strip()
        phrases = re.split(r"[,;\t]|: | and ", value)
        if _UNIT_WORD.search(key) and (len(phrases) == 1 or " since " in value) and not _ENTRY.search(phrases[0][:12]):
            if not _are_units(value.split()) and (unit := units.tidy(value)):
                yield _plain(_UNIT_WORD.sub("", key)), unit
            continue
        for name, unit in [(key, value), *_ENTRY.findall(value)]:  # "X: mV", alone or in a list
            certain = re.fullmatch(units.UNMISTAKABLE, units.tidy(unit)) or (_UNIT_WORD.search(key) and name != key)
            if certain and _plain(name):
                yield _plain(name), units.tidy(unit)
        for label in map(labels.parse, phrases):  # "X in mV", "X (mV)"
            if label.unit and _plain(label.name):
                yield _plain(label.name), label.unit


def _are_units(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(units.is_unit, cells))


def _from_groups(column: Column, stated: dict[str, dict[str, str]]) -> str:
    """The unit that the groups around a column state for it by name, or else for all their columns."""
    scopes = [stated[group] for group in ancestry(column.group) if group in stated]
    is_axis = labels.role(column.title) in ("time", "maybe-time", "index")
    name = _plain(labels.parse(column.leaf).name)
    for scope in scopes:
        # "XUnits: s" speaks of the time axis, and not of a signal that is called X.
        if (unit := scope.get(name)) and (is_axis or not units.is_time(unit) or np.all(np.diff(column.head) >= 0)):
            return unit
    for scope in scopes if column.named else ():
        for key in (*_TIME_UNIT_KEYS, "") if is_axis else _UNIT_KEYS:
            if key == "y" and name == "x" and "x" not in scope:
                continue
            if (unit := scope.get(key)) and units.is_time(unit) == is_axis:
                return unit
    return ""


def _columns_of_units(table: ColumnTable) -> dict[str, str]:
    return {}


def _pass_over_the_rest(table: ColumnTable) -> None:
    """If a file mentions several units, channels without one may differ in theirs."""
    bare = [column for column in table.columns if not column.unit]
    if not bare:
        return
    texts = [value for settings in (*table.settings.values(), *(c.settings for c in bare)) for _, value in settings]
    texts += [cell for _, cells in table.tags.values() for cell in cells]
    mentioned = sorted({unit for text in set(texts) for unit in _MENTION.findall(text[:_LONGEST])})
    if len(mentioned) > 1:
        for column in bare:
            text = f"the file mentions the units {', '.join(mentioned[:6])}, but it is unclear which channel has which"
            table.pass_over(text, Stake.UNITS, about=column.name)
