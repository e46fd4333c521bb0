"""The one place that doubts a channel's size, because a setting may be a scale that has not been applied."""

import re
from collections import defaultdict

from . import axes, labels
from .column_units import take_unit_away
from .table import SHORT, Column, ColumnTable, KeyValues, Stake, ancestry, basename, parent

_MAY_BE_A_SCALE = re.compile(
    r"(?<!vertical)(?<!horizontal)scal(e|ing)|(?<!quality)factor|"  # but not a screen's, nor a cantilever's Q
    r"gain|(?<!filter)slope|calib|conversion|multiplier|sensitivity|lsb|per(count|bit|div)"
)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?", re.IGNORECASE)
#: A value such as "10", "[2, 3]", "20 dB" or "5 uV/count". One such as "10 mV" is an input's range, and no scale.
_FACTORS = re.compile(r"[\d\s.,;e+\-\[\]()]+(dB|.*(/|per ).*)?", re.IGNORECASE)

#: The numbers, or else the text, of each setting that may be a scale, by its key.
_Scales = dict[str, tuple[float | str, ...]]


def doubt_scales(table: ColumnTable, channels: list[Column]) -> None:
    """Say which of the `channels` of `table` may lack a scale, where that could change the answer.

    It could if the channel has a unit, which it then loses; if it holds raw counts; or if the scale would set it
    against the channels beside it.
    """
    of_groups = _scales_of_groups(table)
    peers = defaultdict(list)
    for column in channels:
        if (column.scale, column.offset) == (1, 0):
            peers[column.group, column.length].append(column)
    for (group, _), columns in peers.items():
        around = {key: numbers for outer in ancestry(group) for key, numbers in of_groups[outer].items()}
        # A list with an entry for each channel, and perhaps one for the time.
        lists = [key for key, found in around.items() if len(set(found)) > 1 and abs(len(found) - len(columns)) < 2]
        own = [possible_scales(column.settings) | _naming(column, around) for column in columns]
        differ = len({frozenset(scales.values()) for scales in own}) > 1
        for column, scales in zip(columns, own, strict=True):
            is_sure = any(isinstance(found[0], str) or key == "scale_factor" for key, found in scales.items())
            is_raw = is_sure or axes.is_whole(column.head)
            # One number for the whole file cannot set one channel against another.
            keys = [*scales, *lists, *(of_groups[group] if is_raw and group else ())]
            if not keys or column.leaf in keys:
                continue
            doubt = f"{keys[0]!r} may be a scale, but is not applied"
            if column.unit and (scales or is_raw):
                take_unit_away(table, column, doubt)
            elif is_raw:
                table.pass_over(f"{column.name!r} may hold raw counts: {doubt}", Stake.SAMPLES, column.name)
            elif differ or lists:
                table.pass_over(f"{column.name!r} may differ in size: {doubt}", Stake.UNITS, column.name)


def possible_scales(settings: KeyValues, idle: float | None = 1) -> _Scales:
    """Those `settings` whose keys sound like a scale, unless their values are `idle`, and so change nothing."""
    found: _Scales = {}
    for key, value in settings:
        if not _MAY_BE_A_SCALE.search(labels.plain(key)):
            continue
        text = value[:1000].strip()
        if _FACTORS.fullmatch(text):
            if set(numbers := tuple(map(float, _NUMBER.findall(text)))) - {idle}:
                found[key] = numbers
        elif labels.plain(key).startswith("scal") and text.lower() not in ("", "linear", "none", "true", "false"):
            found[key] = (text,)  # such as "log10"
    return found


def _scales_of_groups(table: ColumnTable) -> defaultdict[str, _Scales]:
    """What sounds like a scale in each group: a setting, a struct such as ``gain.x``, or a short vector."""
    found: defaultdict[str, _Scales] = defaultdict(dict)
    for group, settings in table.settings.items():
        found[group] |= possible_scales(settings)
        if _MAY_BE_A_SCALE.search(labels.plain(basename(group))):
            found[parent(group)] |= possible_scales([(f"{basename(group)}/{key}", value) for key, value in settings])
    for column in table.columns:
        if column.length and column.length <= SHORT:
            found[column.group] |= possible_scales([(column.leaf, str(column.head.tolist()))])
    return found


def _naming(column: Column, scales: _Scales) -> _Scales:
    """Those of the `scales` whose keys have the column's name in them, as ``xGain`` has."""
    return {key: scales[key] for key in scales if set(labels.words(column.leaf)) <= set(labels.words(key))}
