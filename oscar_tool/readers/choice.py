"""The one place that chooses channels. Where two choices are plausible, it asks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from . import axes, labels
from .recording import Recording
from .table import Column, Stake, parent
from .table_shapes import refuse_long_form, refuse_rows

SIGNAL, POLAR, HOUSEKEEPING = range(3)
_MONITORS = {
    "aux", "auxin", "auxiliary", "monitor", "monitors", "mon", "temp", "temperature", "kelvin", "pressure",
    "humidity", "cryostat", "housekeeping", "dio", "marker", "status", "flag", "flags", "overload",
}  # fmt: skip
_ANGLES = {"theta", "θ", "phi", "φ", "phase", "angle"}
_MAGNITUDES = {"r", "mag", "magnitude", "abs", "amp", "ampl", "amplitude"}
_PLACES = {"pos", "position", "stage", "piezo", "scan", "scanner", "pixel"}
_FREQUENCIES = {"f", "df", "δf", "freq", "frequency"}
_REFERENCES = {"noise", "ref", "reference", "control", "background"}


@dataclass(frozen=True)
class Wish:
    """What is wanted from a recording."""

    stage: str = "baseband"
    pair: bool = True  #: whether there must be a quadrature channel
    channel: str | int | None = None
    quadrature: str | int | None = None
    earlier: Sequence[str] = ()  #: the channels of a run so far, which settle a doubt


def choose(recording: Recording, wish: Wish) -> list[int]:
    """The in-phase channel and, at baseband, its quadrature channel if that is needed or plain to see."""
    chooser = _Chooser(recording, wish)
    first = None if wish.channel is None else recording.find(wish.channel)
    second = None if wish.quadrature is None else recording.find(wish.quadrature)
    if first is None:
        refuse_rows(recording)
    if second is None:
        chosen = chooser.default() if first is None else chooser.with_quadrature(first)
    else:
        chosen = [chooser.in_phase_for(second) if first is None else first, second]
    if len(set(chosen)) < len(chosen):
        raise ValueError("--channel and --quadrature name the same channel")
    refuse_long_form(recording, chosen[0])
    recording.harmless = set() if wish.pair or second is not None else {Stake.UNITS}
    if first is not None and (second is not None or not wish.pair or chosen in chooser._pairs):
        recording.harmless |= {Stake.CHANNELS, Stake.NAMES}
    if chosen in chooser._pairs:
        recording.harmless.add(Stake.NAMES)
    return chosen


class _Chooser:
    def __init__(self, recording: Recording, wish: Wish) -> None:
        self._recording, self._wish = recording, wish
        self._columns = columns = {k: recording.table.columns[k] for k in recording.channels}
        sizes = dict.fromkeys((column.group for column in columns.values()), 0)
        for column in columns.values():
            sizes[column.group] += 1
        wrapped = {k for k, column in columns.items() if sizes[column.group] == 1 and _is_wrapped(column)}
        self._group = {k: parent(c.group) if k in wrapped else c.group for k, c in columns.items()}
        own = {k: c.leaf if k not in wrapped or labels.part(c.leaf) else _last(c.group) for k, c in columns.items()}
        self._words = {k: set(labels.words(own[k])) if c.named else set() for k, c in columns.items()}
        self._part = {k: labels.part(own[k]) if c.named else None for k, c in columns.items()}
        if not any(part and part[0] == 0 for part in self._part.values()):  # without an x, y and y1 are any ordinate
            self._part |= {k: None for k in columns if {word for word in self._words[k] if word.isalpha()} == {"y"}}
        self._pairs = self._named_pairs()
        self._longest = max(column.length or 0 for column in columns.values())
        self._has_angle = any(words & _ANGLES for words in self._words.values())
        self._places = {k for pair in self._pairs for k in pair if self._words[k] & _PLACES}
        self._tier = {k: self._rank(k) for k in columns}

    def _named_pairs(self) -> list[list[int]]:
        """X and Y, i and q, or real and imaginary, with the rest of their names and their group in common."""
        sides: dict[tuple[str, tuple[str, ...]], tuple[list[int], list[int]]] = {}
        for k, part in self._part.items():
            if part:
                sides.setdefault((self._group[k], part[1]), ([], []))[part[0]].append(k)
        pairs = [list(pair) for xs, ys in sides.values() for pair in zip(xs, ys, strict=False)]
        return [pair for pair in pairs if not all(_is_constant(self._columns[k]) for k in pair)]

    def _rank(self, k: int) -> int:
        column, words = self._columns[k], self._words[k]
        short = column.length is not None and column.length < min(100, self._longest / 4)
        named = (words | set(labels.words(column.group))) & _MONITORS or words in ({"trigger"}, {"trig"}, {"sync"})
        thermal = column.unit in ("K", "mK", "°C") or column.leaf == "T"
        if short or named or k in self._places or thermal or _is_digital(column):
            return HOUSEKEEPING
        polar = (
            words & _ANGLES or (words & _MAGNITUDES and self._has_angle) or ("r" in words and any(self._part.values()))
        )
        return POLAR if polar and not self._part[k] else SIGNAL

    def _names(self, channels: Sequence[int]) -> str:
        return " and ".join(repr(self._columns[k].name) for k in channels)

    def _ask(self, problem: str, candidates: Sequence[Sequence[int]]) -> NoReturn:
        listed = "; ".join(self._names(candidate) for candidate in candidates[:8]) + "; ..." * (len(candidates) > 8)
        options = "--channel and --quadrature" if self._wish.pair else "--channel"
        raise ValueError(f"{problem}: {listed}. Choose with {options}")

    def _one_of(self, candidates: list[list[int]]) -> list[int]:
        earlier = list(self._wish.earlier)
        known = [c for c in candidates if earlier and [self._columns[k].name for k in c[: len(earlier)]] == earlier]
        if len(known or candidates) > 1:
            shown = [candidate[: 1 + self._wish.pair] for candidate in candidates]
            self._ask(f"{len(candidates)} {'pairs of ' * self._wish.pair}channels are equally plausible", shown)
        return (known or candidates)[0]

    def default(self) -> list[int]:
        best = min(self._tier.values())
        channels = [k for k in self._columns if self._tier[k] == best]
        pairs = [pair for pair in self._pairs if self._tier[pair[0]] == self._tier[pair[1]] == best]
        if pairs and self._wish.stage == "baseband":
            return self._one_of(pairs)
        for name in self._recording.table.unread:
            if (part := labels.part(_last(name))) and len(part[1]) == 1:
                reason = self._recording.table.left_out[name]
                self._ask(f"{name} {reason}, and was left out; the other channels are", [[k] for k in self._columns])
        if self._wish.stage == "frequency":
            channels = self._frequencies(channels)
        groups: dict[str, list[int]] = {}
        for k in channels:
            groups.setdefault(self._group[k], []).append(k)
        if self._wish.stage != "baseband":
            return self._one_of([group[:1] for group in groups.values()])
        offers = [self._first_two(group) for group in groups.values()]
        if self._wish.pair and not (offers := [offer for offer in offers if len(offer) == 2]):
            self._refuse_lack(channels[0])
        return self._one_of(offers)

    def _first_two(self, group: list[int]) -> list[int]:
        """In the file's order, unless their names say otherwise. Two of a kind are no pair."""
        sides = [[k for k in group if (part := self._part[k]) and part[0] == side] for side in (0, 1)]
        if len(sides[0]) == len(sides[1]) == 1 and not all(_is_constant(self._columns[side[0]]) for side in sides):
            return [sides[0][0], sides[1][0]]
        two = sorted(group[:2], key=lambda k: k in sides[1] or bool(self._words[k] & _REFERENCES))
        if len(two) == 2 and any(set(two) <= set(side) for side in sides):
            self._ask("these are the same part of different signals", [[k] for k in two])
        if self._tier[two[0]] == POLAR and sorted(bool(self._words[k] & _ANGLES) for k in two) == [False, True]:
            self._ask("a magnitude and an angle are no in-phase and quadrature channel", [two])
        return two

    def _frequencies(self, channels: list[int]) -> list[int]:
        """The channels named as a frequency, if there are any and nothing else may be meant."""
        named = [k for k in channels if self._words[k] & _FREQUENCIES and not _is_constant(self._columns[k])]
        first = channels[0]
        if named and first not in named and not (self._part[first] or self._words[first] & _MAGNITUDES):
            return self._one_of([[first], *([k] for k in named)])
        return named or channels

    def _refuse_lack(self, first: int) -> NoReturn:
        refuse_long_form(self._recording, first)
        others = [[k] for k in self._columns if k != first]
        if not others:
            raise ValueError(
                "this test needs a quadrature channel: with one channel, give --noise-var (and not --test fisher)"
            )
        self._ask(f"this test needs a quadrature channel for {self._names([first])}, and it is unclear which", others)

    def _partner(self, k: int) -> int | None:
        """The other channel of a named pair; or else the only other signal in its group."""
        if pair := next((pair for pair in self._pairs if k in pair), None):
            return pair[1] if pair[0] == k and self._tier[pair[1]] <= self._tier[k] else self._only_other(k)
        return self._only_other(k)

    def _only_other(self, k: int) -> int | None:
        others = [j for j in self._columns if j != k and self._group[j] == self._group[k]]
        others = [j for j in others if self._tier[j] in (SIGNAL, self._tier[k])]
        others = [j for j in others if not self._tier[j] == self._tier[k] == POLAR]
        if len(others) != 1:
            return None
        mine, theirs = self._part[k], self._part[others[0]]
        return None if mine and theirs and mine[0] == theirs[0] else others[0]

    def with_quadrature(self, first: int) -> list[int]:
        if self._wish.stage != "baseband":
            return [first]
        second = self._partner(first)
        if self._wish.pair:
            return [first, self._refuse_lack(first) if second is None else second]
        # As a mere check of the noise level, take only what surely holds no spin.
        if [first, second] in self._pairs and second is not None:
            return [first, second]
        following = [k for k in self._columns if self._group[k] == self._group[first] and self._tier[k] == SIGNAL][:2]
        plain = following[:1] == [first] and not any(self._part[k] for k in following)
        return following if plain else [first]

    def in_phase_for(self, second: int) -> int:
        if pair := next((pair for pair in self._pairs if pair[1] == second), None):
            return pair[0]
        return _Chooser(self._recording, Wish(pair=False, earlier=self._wish.earlier[:1])).default()[0]


def _last(path: str) -> str:
    return path.rpartition("/")[2]


def _is_wrapped(column: Column) -> bool:
    """Whether its group is only a folder for it, as in ``Channel 1/Channel 1Data`` or ``x/values``."""
    folder = _last(column.group)
    words = labels.words(_last(parent(column.group)) if folder.isdecimal() else folder)
    as_channel = words[:1] in (["ch"], ["chan"], ["channel"], ["channels"], ["ai"], ["c"]) or labels.part(folder)
    return bool(folder) and bool(as_channel or (column.named and column.leaf.startswith(folder) and len(folder) > 1))


def _is_constant(column: Column) -> bool:
    return column.head.size > 1 and bool(np.all(column.head == column.head[0]))


def _is_digital(column: Column) -> bool:
    """A counter, or a flag that is 0 or 1."""
    head = column.head
    if axes.is_counter(column):
        return True
    if head.size < 30 or _is_constant(column) or not axes.is_whole(head):
        return False
    return bool(np.all(np.diff(head) >= 0) or (head.min() == 0 and head.max() == 1))
