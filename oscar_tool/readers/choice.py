"""The one place that chooses channels. It asks where two choices are equally plausible, and warns of a guess."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, NoReturn

import numpy as np

from . import axes, labels
from .labels import IN_PHASE, QUADRATURE, Part
from .recording import Recording
from .table import Column, Stake, basename, parent, showing_a_way_out
from .table_shapes import refuse_long_form, refuse_rows

_ANGLES = {"theta", "θ", "phi", "φ", "phase", "angle"}
_MAGNITUDES = {"r", "mag", "magnitude", "abs", "amp", "ampl", "amplitude"}
_POSITIONS = {"pos", "position", "stage", "piezo", "scan", "scanner", "pixel"}
_FREQUENCIES = {"f", "df", "δf", "freq", "frequency"}
_CHANNEL_FOLDERS = {"ch", "chan", "channel", "channels", "ai", "c"}
_LENGTHS = {"m", "mm", "um", "µm", "μm", "nm", "pm", "Å", "px"}


class _Tier(IntEnum):
    """A channel is taken only if there is none of a better tier."""

    SIGNAL = 0
    POLAR = 1  # a magnitude or an angle
    HOUSEKEEPING = 2


@dataclass(frozen=True)
class Wish:
    """What is wanted from a recording."""

    stage: str = "baseband"
    pair: bool = True  #: whether there must be a quadrature channel
    channel: str | int | None = None  #: this and `quadrature` are the user's options
    quadrature: str | int | None = None
    earlier: Sequence[str] = ()  #: the channels of a run so far, which settle a doubt


class Choice(NamedTuple):
    """The result of `choose`."""

    #: The in-phase channel and, at baseband, its quadrature channel if that is needed or plain to see.
    channels: list[int]
    guess: str  #: a warning, if other channels could have been meant


@showing_a_way_out()
def choose(recording: Recording, wish: Wish) -> Choice:
    """Choose the channels to test, and tell the recording which of its omissions that makes harmless.

    Parameters
    ----------
    recording : Recording
    wish : Wish

    Returns
    -------
    Choice

    Raises
    ------
    ValueError
        With the candidates, if the user has to choose.
    """
    chooser = _Chooser(recording, wish)
    first = None if wish.channel is None else recording.find(wish.channel)
    second = None if wish.quadrature is None else recording.find(wish.quadrature)
    if first is None:
        refuse_rows(recording)
    if second is not None:
        chosen = [chooser.in_phase_for(second) if first is None else first, second]
    elif first is not None:
        chosen = chooser.with_quadrature(first)
    else:
        chosen = chooser.default()
    if len(set(chosen)) < len(chosen):
        raise ValueError("--channel and --quadrature name the same channel")
    refuse_long_form(recording, chosen[0])

    compares_two = wish.pair or second is not None
    is_pair = chosen in chooser.pairs
    is_settled = first is not None or (second is not None and is_pair)
    recording.harmless = set()
    if not compares_two:
        recording.harmless.add(Stake.UNITS)
    if is_settled or is_pair or len(recording.channels) == 1:
        recording.harmless.add(Stake.NAMES)
    if is_settled and (is_pair or second is not None or not compares_two):
        recording.harmless.add(Stake.CHANNELS)
    return Choice(chosen, "" if is_settled else chooser.guess(chosen))


@dataclass(frozen=True)
class _Channel:
    """What the choice goes by."""

    column: Column
    group: str
    words: frozenset[str]
    part: Part | None
    is_spelt: bool = True  # whether its part is a word of its own, as in "X out" but not in "Xout"

    @property
    def side(self) -> int | None:
        return self.part.side if self.part else None


def _describe(recording: Recording) -> dict[int, _Channel]:
    columns = {k: recording.table.columns[k] for k in recording.channels}
    group_sizes = Counter(column.group for column in columns.values())
    channels = {}
    by_label = {}
    for k, column in columns.items():
        group = column.group
        label = column.leaf
        if group_sizes[group] == 1 and _is_in_own_folder(column):
            label = label if labels.part(label) else basename(group)
            group = parent(group)
        label = label if column.named else ""
        channels[k] = _Channel(column, group, frozenset(labels.words(label)), labels.part(label))
        by_label[group, " ".join(labels.words(label))] = k

    paired = {k for pair in _named_pairs(channels) for k in pair}
    for (group, label), k in by_label.items():
        for partner, shared in labels.partners(label, lone_r=len(channels) == 2):
            if (other := by_label.get((group, partner))) is not None and not {k, other} & paired:
                for side, j in enumerate((k, other)):
                    words = channels[j].words | set(shared.split())
                    channels[j] = replace(channels[j], words=words, part=Part(side, (label, partner)), is_spelt=False)
    if not any(channel.side == IN_PHASE for channel in channels.values()):  # without an x, y and y1 are any ordinate
        for k, channel in channels.items():
            if set(filter(str.isalpha, channel.words)) == {"y"}:
                channels[k] = replace(channel, part=None)
    return channels


def _named_pairs(channels: dict[int, _Channel]) -> list[list[int]]:
    """X and Y, i and q, or real and imaginary, with the rest of their names and their group in common."""
    signals: dict[object, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for k, channel in channels.items():
        if channel.part:
            signals[channel.group, channel.part.signal][channel.part.side].append(k)
    return [list(pair) for sides in signals.values() for pair in zip(*sides, strict=False)]


class _Chooser:
    def __init__(self, recording: Recording, wish: Wish) -> None:
        self._recording = recording
        self._wish = wish
        self._channels = channels = _describe(recording)
        self.pairs = [pair for pair in _named_pairs(channels) if any(map(self._varies, pair))]
        self._has_angle = any(channel.words & _ANGLES for channel in channels.values())
        self._has_part = any(channel.part for channel in channels.values())
        self._positions = {k for pair in self.pairs for k in pair if channels[k].words & _POSITIONS}
        self._tier = {k: self._tier_of(k) for k in channels}

    def _varies(self, k: int) -> bool:
        return not axes.is_constant(self._channels[k].column)

    def _tier_of(self, k: int) -> _Tier:
        column = self._channels[k].column
        words = self._channels[k].words
        is_short = self._recording.is_short(column.length)
        is_monitor = (words | set(labels.words(column.group))) & labels.MONITORS
        is_trigger = words in ({"trigger"}, {"trig"}, {"sync"})
        is_thermal = column.unit in ("K", "mK", "°C") or column.leaf == "T"
        if is_short or is_monitor or is_trigger or is_thermal or k in self._positions or _is_digital(column):
            return _Tier.HOUSEKEEPING
        is_magnitude = (words & _MAGNITUDES and self._has_angle) or ("r" in words and self._has_part)
        is_polar = (words & _ANGLES or is_magnitude) and not self._channels[k].part
        return _Tier.POLAR if is_polar else _Tier.SIGNAL

    def _names(self, channels: Sequence[int], between: str = " and ") -> str:
        return between.join(repr(self._recording.name(k)) for k in channels)

    @property
    def _options(self) -> str:
        return "--channel and --quadrature" if self._wish.pair else "--channel"

    def _ask(self, problem: str, candidates: Sequence[Sequence[int]]) -> NoReturn:
        listed = [self._names(candidate) for candidate in candidates[:8]] + (["..."] if len(candidates) > 8 else [])
        raise ValueError(f"{problem}: {'; '.join(listed)}. Choose with {self._options}")

    def _one_of(self, candidates: list[list[int]]) -> list[int]:
        """The only candidate, or the one that the run has used so far."""
        earlier = list(self._wish.earlier)
        known = [c for c in candidates if earlier and [self._recording.name(k) for k in c[: len(earlier)]] == earlier]
        if len(known or candidates) > 1:
            what = "pairs of channels" if self._wish.pair else "channels"
            shown = candidates if self._wish.pair else [candidate[:1] for candidate in candidates]
            self._ask(f"{len(candidates)} {what} are equally plausible", shown)
        return (known or candidates)[0]

    def default(self) -> list[int]:
        """The choice when the user has named no channel."""
        best = min(self._tier.values())
        channels = [k for k in self._channels if self._tier[k] == best]
        pairs = [pair for pair in self.pairs if self._tier[pair[0]] == self._tier[pair[1]] == best]
        if pairs and self._wish.stage == "baseband":
            return self._one_of([pair for pair in pairs if self._channels[pair[0]].is_spelt] or pairs)
        for name in self._recording.table.unread:
            if (part := labels.part(basename(name))) and len(part.signal) == 1:
                reason = self._recording.table.left_out[name]
                self._ask(f"{name} {reason}, and was left out; the other channels are", [[k] for k in self._channels])
        if self._wish.stage == "frequency":
            channels = self._frequencies(channels)
        groups = defaultdict(list)
        for k in channels:
            groups[self._channels[k].group].append(k)
        if self._wish.stage != "baseband":
            return self._one_of([group[:1] for group in groups.values()])
        offers = [self._first_two(group) for group in groups.values()]
        if self._wish.pair and not (offers := [offer for offer in offers if len(offer) == 2]):
            self._refuse_lack(channels[0])
        return self._one_of(offers)

    def guess(self, chosen: list[int]) -> str:
        """A warning if the names did not settle the choice, and other channels could have been meant."""
        first = self._channels[chosen[0]]
        own_pair = next((pair for pair in self.pairs if pair[0] == chosen[0]), [])
        worst = max(self._tier[chosen[0]], _Tier.SIGNAL if first.part else _Tier.POLAR)
        rivals = [
            k for k in self._channels if k not in chosen + own_pair and self._tier[k] <= worst and self._varies(k)
        ]
        how = "by position"
        if chosen == own_pair:
            third = [k for k in rivals if self._channels[k].words == first.words - {"x"} | {"z"}]
            may_be_coordinates = third or first.column.unit in _LENGTHS
            rivals = [k for k in rivals if k not in third and may_be_coordinates]
            how = "by name, but may be coordinates"
        elif self._wish.stage == "frequency" and first.words & _FREQUENCIES:
            rivals = [k for k in rivals if self._channels[k].words & _FREQUENCIES]
        if not rivals:
            return ""
        taken = f"{self._names(chosen)} {'were' if len(chosen) > 1 else 'was'} taken {how}"
        others = self._names(rivals[:8], ", ") + (", ..." if len(rivals) > 8 else "")
        return f"{taken}; the file also has {others}: choose with {self._options}"

    def _first_two(self, group: list[int]) -> list[int]:
        """In the file's order, unless their names say otherwise. Two of a kind are no pair."""
        in_phase = [k for k in group if self._channels[k].side == IN_PHASE]
        quadrature = [k for k in group if self._channels[k].side == QUADRATURE]
        if len(in_phase) == len(quadrature) == 1 and any(map(self._varies, in_phase + quadrature)):
            return in_phase + quadrature
        two = sorted(group[:2], key=lambda k: k in quadrature or bool(self._channels[k].words & labels.REFERENCES))
        if len(two) == 2 and (set(two) <= set(in_phase) or set(two) <= set(quadrature)):
            self._ask("these are the same part of different signals", [[k] for k in two])
        angles = [k for k in two if self._channels[k].words & _ANGLES]
        if self._tier[two[0]] == _Tier.POLAR and len(two) == 2 and len(angles) == 1:
            self._ask("a magnitude and an angle are no in-phase and quadrature channel", [two])
        return two

    def _frequencies(self, channels: list[int]) -> list[int]:
        """The channels named as a frequency, if there are any and nothing else may be meant."""
        named = [k for k in channels if self._channels[k].words & _FREQUENCIES and self._varies(k)]
        first = self._channels[channels[0]]
        if named and channels[0] not in named and not (first.part or first.words & _MAGNITUDES):
            return self._one_of([[k] for k in (channels[0], *named)])
        return named or channels

    def _refuse_lack(self, first: int) -> NoReturn:
        refuse_long_form(self._recording, first)
        if others := [[k] for k in self._channels if k != first]:
            problem = f"this test needs a quadrature channel for {self._names([first])}, and it is unclear which"
            self._ask(problem, others)
        table = self._recording.table
        left_out = "".join(f"; {name} {table.left_out[name]}, and was left out" for name in table.unread[:3])
        raise ValueError(
            "this test needs a quadrature channel: with one channel, give a recording without a spin as --control, "
            f"or give --noise-var and --test energy{left_out}"
        )

    def _quadrature_for(self, k: int) -> int | None:
        """The other channel of a named pair; or else the only other signal in its group."""
        for in_phase, quadrature in self.pairs:
            if in_phase == k and self._tier[quadrature] <= self._tier[k]:
                return quadrature
        own = self._channels[k]
        # A magnitude and an angle are no pair, so these can be paired only with a signal.
        tiers = {_Tier.SIGNAL, self._tier[k]} - {_Tier.POLAR}
        others = [j for j, other in self._channels.items() if j != k and other.group == own.group]
        others = [j for j in others if self._tier[j] in tiers]
        if len(others) != 1 or (own.part and own.side == self._channels[others[0]].side):
            return None
        return others[0]

    def with_quadrature(self, first: int) -> list[int]:
        """The choice when the user has named only the in-phase channel."""
        if self._wish.stage != "baseband":
            return [first]
        second = self._quadrature_for(first)
        if second is not None and (self._wish.pair or [first, second] in self.pairs):
            return [first, second]
        if self._wish.pair:
            self._refuse_lack(first)
        # As a mere check of the noise level, take only what surely holds no spin.
        beside = (k for k, other in self._channels.items() if other.group == self._channels[first].group)
        first_two = [k for k in beside if self._tier[k] == _Tier.SIGNAL][:2]
        is_plain = first_two[:1] == [first] and not any(self._channels[k].part for k in first_two)
        return first_two if is_plain else [first]

    def in_phase_for(self, second: int) -> int:
        """The choice when the user has named only the quadrature channel."""
        for in_phase, quadrature in self.pairs:
            if quadrature == second:
                return in_phase
        return _Chooser(self._recording, Wish(pair=False, earlier=self._wish.earlier[:1])).default()[0]


def _is_in_own_folder(column: Column) -> bool:
    """Whether its group is only a folder for it, as in ``Channel 1/Channel 1Data`` or ``x/values``."""
    if not (folder := basename(column.group)):
        return False
    words = labels.words(basename(parent(column.group)) if folder.isdecimal() else folder)
    repeats_the_folder = column.named and column.leaf.startswith(folder) and len(folder) > 1
    return bool(set(words[:1]) & _CHANNEL_FOLDERS or labels.part(folder) or repeats_the_folder)


def _is_digital(column: Column) -> bool:
    """A counter, or a flag that is 0 or 1."""
    head = column.head
    if axes.is_counter(column):
        return True
    if head.size < 30 or axes.is_constant(column) or not axes.is_whole(head):
        return False
    return bool(np.all(np.diff(head) >= 0) or (head.min() == 0 and head.max() == 1))
