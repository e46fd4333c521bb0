"""The channels of a recording that a run tests, as one stream of blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._display import progress_bar

from ..readers import labels, units
from ..readers.choice import Choice, Wish, choose
from ..readers.column_units import description
from ..readers.recording import Recording
from ..readers.table import Stake, showing_a_way_out
from ..readers.time_spans import Span
from .checkpoint import Signal
from .continuation import continued, misreading
from .repeats import Repeats
from .settings import Settings

#: A sample may be early or late by this share of the time between reversals. It is a choice: a reference that is
#: off by so much keeps 1 - 2/8 of the signal's amplitude.
_SLIP = 1 / 8
_NOT_UNDERSTOOD = "{!r} and {!r} may have different factors or units, which are not understood"


@dataclass(frozen=True)
class Request:
    """What a run needs from a recording."""

    stage: str
    t_skip: float | None  #: seconds between reversals, at the stages that have a reference
    pair: bool  #: whether the test needs a quadrature channel from the file
    channel: str | int | None = None  #: this and `quadrature` are the user's options
    quadrature: str | int | None = None
    unit: str | None = None  #: to convert the samples to, or empty if that has no name; by default their own
    has_control: bool = False  #: whether the channel is compared with one from another recording
    control_of: str = ""  #: if the recording is a control, the name of the channel with which it is compared
    match_gains: bool = False  #: whether the test allows for any constant factor between the channels

    @classmethod
    def of(cls, settings: Settings, channel: str | int | None, quadrature: str | int | None) -> "Request":
        """What a run with these `settings` needs, given the user's `channel` and `quadrature`."""
        baseband = settings.stage == "baseband"
        if quadrature is not None and not baseband:
            raise ValueError(f"--stage {settings.stage} makes its own quadrature channel: drop --quadrature")
        pair = baseband and settings.statistic().channels == 2
        return cls(settings.stage, settings.t_skip, pair, channel, quadrature, match_gains=settings.match_gains)


class Source:
    """Blocks of the tested channels, then of one that only checks the noise level, for as long as that is sound.

    Parameters
    ----------
    recording : Recording
    request : Request
    before : Signal, optional
        What the run has been made of so far, if this recording continues one.

    Attributes
    ----------
    signal : Signal
        The tested channels, with the rate and unit of the run. The blocks are in that unit.
    live : bool
        Whether the recording is a stream.
    """

    def __init__(self, recording: Recording, request: Request, before: Signal | None = None) -> None:
        if request.t_skip and recording.reading.allow_gaps:
            raise ValueError("--allow-gaps is for --stage baseband: elsewhere a gap puts the reference out of phase")
        self._recording = recording
        self._request = request
        self.live = recording.live
        chosen, self._guess = self._choose(before)
        if request.match_gains:
            recording.harmless.add(Stake.UNITS)
        elif request.has_control:
            recording.harmless.discard(Stake.UNITS)
        tested = 2 if request.pair or request.quadrature is not None else 1
        self._required = chosen[:tested]
        self._optional = [k for k in chosen[tested:] if self._can_check(chosen[0], k)]
        self.signal = self._describe()
        if before:
            self.signal = continued(before, self.signal, recording, self._required, strict=bool(request.t_skip))
        timing = recording.timing(chosen[0])
        if request.t_skip and not self.signal.rate and timing.axis is not None and not timing.unit:
            raise ValueError(
                f"--stage {request.stage} needs the sample rate, but {recording.name(timing.axis)!r} "
                "has no known unit of time: give --rate or --time-unit"
            )
        if self.signal.counts:  # the run goes on in the counts in which it began
            scale, offset = self.signal.counts
            for column in (recording.table.columns[k] for k in chosen):
                column.scale /= scale
                column.offset = (column.offset - offset) / scale
        self._factors = [self._factor(k) for k in (*self._required, *self._optional)]
        self._compare_labels(before)
        self._repeats = Repeats(recording, self._required)
        self._count = 0
        self._first: list[float] = []  # each channel's first sample
        self._constant = set(range(tested))  # the tested channels that have had no other

    def _choose(self, before: Signal | None) -> Choice:
        request = self._request
        recording = self._recording
        wish = Wish(request.stage, request.pair, request.channel, request.quadrature, before.channels if before else ())
        try:
            return choose(recording, wish)
        except ValueError as error:
            if before and before.read_by:
                raise ValueError(f"{error}. The state has the channels {before.channels}{misreading(before)}") from None
            raise

    def _can_check(self, first: int, other: int) -> bool:
        one, two = (self._recording.table.columns[k] for k in (first, other))
        comparable = not one.unit or not two.unit or units.factor(two.unit, one.unit)
        return one.length == two.length and self._recording.same_rate(first, other) and bool(comparable)

    def _describe(self) -> Signal:
        recording = self._recording
        first = self._required[0]
        return Signal(
            channels=[recording.name(k) for k in self._required],
            positions=[recording.channels.index(k) for k in self._required],
            rate=recording.timing(first).rate,
            rate_source=recording.timing(first).source,
            unit=recording.table.columns[first].unit if self._request.unit is None else self._request.unit,
        )

    def _factor(self, k: int) -> float:
        """What brings a channel to the run's unit."""
        table = self._recording.table
        unit = self.signal.unit
        column = table.columns[k]
        if not column.unit or not unit:
            if (column.unit or unit) and k in self._required:
                text = (
                    f"{column.name!r} is in {column.unit or 'no named unit'} and the rest of the run in "
                    f"{unit or 'no named unit'}"
                )
                if k == self._required[0] and not self._request.control_of:
                    table.note(f"{text}; they are taken to be the same")
                else:
                    table.pass_over(text, Stake.UNITS, about=column.name)
            return 1.0
        if factor := units.factor(column.unit, unit):
            return factor
        text = f"{column.name!r} is in {column.unit}, a unit that cannot be converted to the run's {unit}"
        if self._request.quadrature is None or k == self._required[0]:
            hint = "; to compare them all the same, name it with --quadrature" if k != self._required[0] else ""
            raise ValueError(text + hint)
        table.note(f"{text}; the numbers are compared as they are")
        return 1.0

    def _compare_labels(self, before: Signal | None) -> None:
        """Say so if what is not understood of a channel differs from that of one with which it is compared."""
        table = self._recording.table
        columns = [table.columns[k] for k in self._required]
        first, *others = columns
        compared = [(description(first), description(other)) for other in others]
        if self._request.control_of:
            compared.append((self._request.control_of, first.name))
        for one, other in compared:
            if labels.may_differ_in_scale(one, other):
                table.pass_over(_NOT_UNDERSTOOD.format(one, other), Stake.UNITS)
        if before is None:
            return
        for earlier, column in zip(before.channels, columns, strict=True):
            if labels.may_differ_in_scale(earlier, column.name):
                table.note(f"{_NOT_UNDERSTOOD.format(earlier, column.name)}; they are taken to be the same")

    def __iter__(self) -> Iterator[list[Array]]:
        tested = len(self._required)
        check_is_usable = True
        slip = self._request.t_skip * _SLIP if self._request.t_skip else None
        blocks = self._recording.read(self._required, self._optional, slip, self.signal.rate)
        with showing_a_way_out(), progress_bar(*((None, " samples") if self.live else (1.0, "file"))) as bar:
            for block in blocks:
                self._repeats.follow(block)
                if self._repeats.hole:
                    raise ValueError(self._repeats.hole)
                block = [x if factor == 1 else x * factor for x, factor in zip(block, self._factors, strict=True)]
                self._first = self._first or [x[0] for x in block]
                self._constant = {k for k in self._constant if np.all(block[k] == self._first[k])}
                self._count += block[0].size
                check_is_usable = check_is_usable and all(np.isfinite(x).all() for x in block[tested:])
                yield block if check_is_usable else block[:tested]
                bar.update(block[0].size if self.live else self._recording.table.fraction - bar.n)

    def before_waiting(self, action: Callable[[], None]) -> None:
        """Have `action` called whenever a stream has no further samples ready. A file always has."""
        if self._recording.pipe:
            self._recording.pipe.before_waiting = action

    @property
    def padding_before(self) -> int:
        """The rows of padding before the first sample. Releases up to 0.3.0 counted such zeros as samples."""
        return self._recording.padding.start

    @property
    def varies(self) -> bool:
        """Whether no tested channel has been constant so far."""
        return not self._constant or self._count == 1

    @property
    def warnings(self) -> list[str]:
        """What was guessed or passed over in choosing and reading the channels."""
        return [*filter(None, [self._guess]), *self._recording.warnings, *self._repeats.warnings]

    def span_after(self, earlier: Sequence[Span | None], repeats_a_sample: bool) -> Span | None:
        """The time covered so far, which must follow on the run's `earlier` inputs. See `Clock.span_after`."""
        return self._recording.clocks[0].span_after(earlier, repeats_a_sample)

    def finish(self) -> None:
        """The checks that can be made only after the last block."""
        if not self._count:
            raise ValueError("the recording holds no samples, or only NaN and zeros: wait until it has been filled")
        if not self.varies:
            k = min(self._constant)
            raise ValueError(
                f"{self.signal.channels[k]!r} is constant ({self._first[k]:g} in all {self._count:,} samples): "
                "choose another channel"
            )
