"""The one place that gives columns their units, from whatever a file of any format says about them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from . import labels, units
from .table import SETTING_LENGTH, TEXT_ROWS, Column, ColumnTable, KeyValues, Stake, ancestry, basename, parent

#: What is left of keys that give the unit of every signal, without the word "unit": of "units", "YUnits" (to an
#: oscilloscope any signal is y), "Vertical Units", and TDMS's "unit_string" and "NI_UnitDescription".
_ANY_SIGNAL = ("", "y", "vertical", "string", "nidescription")
_ANY_TIME = ("time", "t", "x", "horizontal", "")

_UNIT_WORD = re.compile(r"(?i)units?(?:[ _](?:of|for)(?![a-z]))?")
#: An entry such as "X: mV" within a list.
_ENTRY = re.compile(r"(?<!\w)(\w[\w .]{0,40})['\"]?\s*[:=]\s*['\"]?([^\s,;:='\"{}]++)(?![:=])")
#: A unit within a text, but not that of a quantity such as "10 mV" or "Range (mV): 10".
_ALONE = r"(?<![^\W_])(?<!\d[ ,;\t.])(?<!\d[,;] )(?:{})(?![^\W_])(?![\])]?[:=,;\s\"]+[+-]?\d)"
_MENTION = re.compile(_ALONE.format(units.UNMISTAKABLE))
#: A unit of time or rate other than the second and the hertz, which a bare number would be taken to have.
_OTHER_PACE = re.compile(
    _ALONE.format("[mµμn]s|[mµμun]sec|(?i:(?:milli|micro|nano)seconds|minutes|hours)|[kKMG](?:Hz|Sa?/s)")
)

#: For each group, the units that its settings state, by the plain name of what they are the unit of.
_Statements = defaultdict[str, defaultdict[str, set[str]]]


def attach_units(table: ColumnTable) -> None:
    """Fill in the `unit` of each column of `table`, and record the units that could not be attached.

    A column's own units must agree: the one that the format has set, its attributes, its label, and the nearest
    setting or column of units that names it, such as ``x_unit``. Without any, the nearest one for all columns counts.
    """
    stated = _stated_units(table)
    for column in table.columns:
        name = _name(column)
        attributes = list(statements(column.settings))
        # "XUnits: s" speaks of the time axis, and not of a signal that is called X.
        of_time = not labels.may_name_axis(column.title) and not np.all(np.diff(column.head) >= 0)
        named = [unit for subject, unit in attributes if subject == name] or _nearest(stated, column, name)
        own = [
            units.tidy(column.unit),
            *(unit for subject, unit in attributes if subject in _ANY_SIGNAL),
            labels.parse(column.title).unit if column.named else "",
            *(unit for unit in named if not (of_time and units.is_time(unit))),
        ]
        column.unit, *others = list(filter(None, own)) or [_for_all(stated, column)]
        if other := next((unit for unit in others if not units.are_same(unit, column.unit)), None):
            take_unit_away(table, column, f"the file gives it both {column.unit} and {other}")
    _pass_over_the_rest(table)


def take_unit_away(table: ColumnTable, column: Column, reason: str) -> None:
    """Leave a `column` of `table` without a unit, and record the `reason`. A time does not fall back on seconds."""
    column.unit = "an unclear unit" if units.is_time(column.unit) else ""
    advice = "its numbers are taken as they are stored, so give --signal or --noise-var in those"
    table.pass_over(f"{column.name!r} has no unit, because {reason}; {advice}", Stake.SAMPLES, column.name)


def _stated_units(table: ColumnTable) -> _Statements:
    stated: _Statements = defaultdict(lambda: defaultdict(set))
    for group, settings in [*table.settings.items(), *_columns_of_units(table)]:
        if about_units(group):  # a struct or dictionary of units speaks of the columns beside it
            group = parent(group)
            settings = [(f"{key} unit", value) for key, value in settings]
        for subject, unit in statements(settings):
            stated[group][subject].add(unit)
    return stated


def units_elsewhere(table: ColumnTable) -> tuple[dict[str, str], list[str]]:
    """The units that a bare time or rate in `table` may have: by subject, from other groups; and stray ones."""
    settings = [pair for pairs in table.settings.values() for pair in pairs]
    occupied = {column.group for column in table.columns} - {""}  # what these state is about their own columns
    stated = [found for group, found in _stated_units(table).items() if group not in occupied]
    by_subject = {subject: unit for group in stated for subject, found in group.items() for unit in found}
    of_all = by_subject.pop("", None)
    known = {labels.plain(key) for key, _ in settings} | set(map(_name, table.columns))
    owned = {by_subject[subject] for subject in known & by_subject.keys()}
    owned |= {column.unit for column in table.columns} - {of_all}
    mentioned = (unit for _, value in settings for unit in _OTHER_PACE.findall(value[:SETTING_LENGTH]))
    return by_subject, [unit for unit in dict.fromkeys(mentioned) if unit not in owned]


def description(column: Column) -> str:
    """The label of `column` with its unit; or, if it has none, with each of its own settings that speaks of one."""
    if labels.parse(column.leaf).unit:
        return column.leaf
    stated = [column.unit] if column.unit else [value for key, value in column.settings if "unit" in key.lower()]
    return column.leaf + "".join(f" [{text[:40]}]" for text in stated if units.tidy(text))


def about_units(key: str) -> bool:
    """Whether the last part of `key` has the word "unit" or "units" in it."""
    return "unit" in key.lower() and bool({"unit", "units"} & set(labels.words(basename(key))))


def holds_units(cells: list[str]) -> bool:
    """Whether these `cells` are units and can be nothing else. A column of A, N or T may hold flags."""
    return any(cells) and all(re.fullmatch(units.UNMISTAKABLE, cell) for cell in set(cells) - {""})


def pass_over_changing_unit(table: ColumnTable, name: str, group: str, surely: bool = True) -> None:
    """Record that the unit in the column `name`, of this `group` of `table`, changes `surely` or perhaps."""
    owners = [column.name for column in table.columns if column.group == group and _name(column) == _subject(name)]
    change = "changes from row to row" if surely else f"is checked only in the first {TEXT_ROWS} rows"
    text = f"the unit in the column {name!r} {change}, but the numbers are taken as they are: save them in one unit"
    table.pass_over(text, Stake.SAMPLES, about=owners[0] if owners else group)


def _name(column: Column) -> str:
    return labels.plain(labels.parse(column.leaf).name)


def _subject(key: str) -> str:
    """The plain name of what a key such as ``x_unit`` or ``units/x`` gives the unit of."""
    folder, _, leaf = key.rpartition("/")
    return labels.plain(_UNIT_WORD.sub("", leaf if about_units(leaf) or about_units(folder) else key))


def _columns_of_units(table: ColumnTable) -> Iterator[tuple[str, KeyValues]]:
    """Each column of text that gives one unit throughout, as a setting of its group."""
    for name, (group, cells) in table.text_columns.items():
        lengths = [column.length for column in table.columns if column.group == group]
        is_column = any(length is None or len(cells) == min(length, TEXT_ROWS) for length in lengths)
        if not is_column or not (about_units(name) or holds_units(cells)):
            continue
        found = {cell.strip() for cell in cells} - {""}
        if len(found) > 1:
            pass_over_changing_unit(table, name, group)
        elif about_units(name) and found:
            yield group, [(name, found.pop())]
            if any(length and length > len(cells) for length in lengths):  # text watches its own, as it is read
                pass_over_changing_unit(table, name, group, surely=False)


def statements(settings: KeyValues) -> Iterator[tuple[str, str]]:
    """Each unit that these settings state, after the plain name of its subject. That is empty for "units: V"."""
    for key, value in settings:
        value = value[:SETTING_LENGTH].strip()
        if "unit" in key.lower() and _is_one_unit(value):
            if unit := units.tidy(value):
                yield _subject(key), unit
        elif "unit" in key.lower() or " in " in value or _MENTION.search(value):
            for name, unit in [(key, value), *dict.fromkeys(_ENTRY.findall(value))]:
                is_listed = "unit" in key.lower() and name != key
                if (is_listed or holds_units([units.tidy(unit)])) and units.tidy(unit) and _subject(name):
                    yield _subject(name), units.tidy(unit)
            yield from _in_prose(value)


def _is_one_unit(value: str) -> bool:
    """Whether `value` is no list of units."""
    if " since " in value:
        return True
    words = value.split()
    return not re.search(r"[,;:=\t]", value) and not (len(words) > 1 and all(map(units.is_unit, words)))


def _in_prose(text: str) -> list[tuple[str, str]]:
    """The units in "X in mV, Y in V" or "Column 2: X (mV)". In "X, Y in mV" the unit is not Y's alone."""
    found = []
    for phrase in re.split(r"[,;\t]", text):
        label = labels.parse(phrase.rpartition(": ")[2])
        if not label.unit:
            return []
        if name := labels.plain(re.sub(r" (is|are)$", "", label.name)):
            found.append((name, label.unit))
    return found


def _nearest(stated: _Statements, column: Column, subject: str) -> list[str]:
    """The units of `subject` in the nearest group around a column that states any."""
    return next((sorted(stated[group][subject]) for group in ancestry(column.group) if stated[group][subject]), [])


def _for_all(stated: _Statements, column: Column) -> str:
    """The unit that the groups around a column state for all their signals or times. Two count as none."""
    is_axis = labels.may_name_axis(column.title)
    for group in ancestry(column.group) if column.named else ():
        for subject in _ANY_TIME if is_axis else _ANY_SIGNAL:
            if subject == "y" and _name(column) == "x" and not stated[group]["x"]:
                continue  # "y_unit" alone speaks of the signal that is called Y
            if len(found := stated[group][subject]) == 1 and units.is_time(min(found)) == is_axis:
                return min(found)
    return ""


def _pass_over_the_rest(table: ColumnTable) -> None:
    """If a file mentions two sizes of one unit, such as V and mV, channels without a unit may differ so."""
    bare = [column for column in table.columns if not column.unit]
    if len(bare) < 2:
        return
    settings = {entry for found in (*table.settings.values(), *(c.settings for c in bare)) for entry in found}
    texts = {value[:SETTING_LENGTH] for _, value in settings}
    texts |= {cell for _, cells in table.text_columns.values() for cell in cells}
    mentioned = {unit for text in texts for unit in _MENTION.findall(text)}
    # Pint knows more units than the patterns do. So it is also shown the words that stand where units would.
    places = {word for key, value in settings if "unit" in key.lower() for word in re.findall(r"\w+", value[:200])}
    places |= {word for text in texts for word in re.findall(r" in (\w+)", text)}
    places |= {word for column in bare[:64] for word in re.findall(r"[^\W\d_]+", column.leaf) if word != column.leaf}
    for word in places | mentioned:
        if word[1:] in places:
            mentioned |= {word, word[1:]}
    for one, other in combinations(sorted(mentioned)[:20], 2):
        if units.factor(one, other) not in (None, 1):
            text = f"the file mentions the units {one} and {other}, but it is unclear which channel has which"
            for column in bare:
                table.pass_over(text, Stake.UNITS, about=column.name)
            return
