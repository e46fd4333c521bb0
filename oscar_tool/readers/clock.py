"""The one place that checks time: along a record, from segment to segment, and from file to file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from oscar_lib._checks import Array

from . import declared_rates, units
from .table import Column, Segment
from .time_spans import Extent, Joint, Span
from .time_step import resolution
from .timing import Timing, interval

# These are choices; tests/test_clock.py has the clocks that they must tell apart.
_LAG = 16  # rows within which a late reading is made up
_COMPUTER_ERROR = 0.05  # seconds by which a start that a computer stamped may be off
_DRIFT_SAMPLES = 4  # by which the stamps may drift from the rate at baseband
_DRIFT_SHARE = 1e-3  # of the rows so far, which is allowed instead if it is more

_PHASE = ", which would put the reference out of phase"
_FAULTS = {"back": "step back", "repeat": "repeat", "gap": "have a gap", "late": "are uneven"}


@dataclass(frozen=True)
class Rules:
    """How closely a clock must be kept."""

    slip: float | None = None  #: seconds that a sample may be off, if a reference's phase depends on it
    allow_gaps: bool = False


class Clock:
    """Follows one channel's stamps and segments block by block. It raises a ValueError at a fault.

    Parameters
    ----------
    timing : Timing
        What the file declares.
    axis : Column or None
        The time column, if this clock is to follow one.
    rate : float or None
        The rate in use, in Hz. A run may have taken it from an earlier file.
    rules : Rules

    Attributes
    ----------
    warnings : dict
        The first warning of each kind.
    count : int
        The rows so far.
    skipped : int
        The rows of padding before those, which the file's segments count too.
    in_doubt : bool
        Whether the latest rows may yet turn out to follow a gap.
    """

    def __init__(self, timing: Timing, axis: Column | None, rate: float | None, rules: Rules) -> None:
        self._timing = timing
        self._axis = axis
        self._rate = rate
        self._rules = rules
        self._strict = rules.slip is not None
        self._allowed = max(rules.slip or 0.0, 1 / rate) if rate else math.inf  # seconds
        self._step = _expected_step(timing, rate)
        self.warnings = {"unit": timing.doubt} if self._strict and timing.doubt else {}
        self.count = 0
        self.skipped = 0
        self.in_doubt = False

        self._first = math.nan  # stamp
        self._first_resolution = 0.0
        self._recent = np.empty(0)  # stamps
        self._places: list[tuple[int, Callable[[int], str]]] = []  # of the recent blocks, by their first rows
        self._judged = 1  # rows
        self._widest_step = 0.0

        self._segments_seen = 1
        self._pauses = 0.0  # seconds between the segments, in all
        self._started: Segment | None = None  # the last later segment that said when it starts

    def follow(self, size: int, stamps: Array | None, place: Callable[[int], str]) -> None:
        """Check the next block: its `size` in rows, and its `stamps` if any. `place` is that of the `Block`."""
        self._places = [*self._places[-3 * _LAG :], (self.count, place)]
        while len(self._places) > 1 and self._places[1][0] <= self.count - self._recent.size:
            del self._places[0]
        self.count += size
        if stamps is not None:
            if not self._recent.size:
                self._first = float(stamps[0])
            stamps = np.concatenate([self._recent, stamps])
            self._check_steps(stamps, final=False)
            self._check_drift(stamps)
            self._recent = stamps[-3 * _LAG :].copy()
        segments = self._timing.segments
        while self._segments_seen < len(segments) and segments[self._segments_seen].row < self.skipped + self.count:
            segment = segments[self._segments_seen]
            self._check_segment(replace(segment, row=segment.row - self.skipped))
            self._segments_seen += 1

    def finish(self) -> None:
        """Judge what was in doubt, for no more rows will come."""
        if self.in_doubt:
            self._check_steps(self._recent, final=True)
        rate = self._rate
        timing = self._timing
        has_stamps_in_seconds = timing.unit and self._step
        if not self._strict or not rate or not timing.own_rate or timing.given or has_stamps_in_seconds:
            return
        if abs(self._slip()) > self._allowed:
            raise ValueError(f"the sample rate changes from {rate:.9g} to {timing.own_rate:.9g} Hz{_PHASE}")
        if declared_rates.rounding(rate) * (self.count - 1) / rate > self._allowed:
            text = f"the file's sample interval looks rounded; if {rate:.7g} Hz is not exact, give --rate"
            self._warn("rounded", text)

    def _warn(self, kind: str, text: str) -> None:
        self.warnings.setdefault(kind, text)

    def _warn_or_raise(self, kind: str, text: str) -> None:
        """An error where the reference's phase depends on the clock, and otherwise a warning."""
        if self._strict:
            raise ValueError(text + _PHASE)
        self._warn(kind, text)

    def _place(self, row: int) -> str:
        start, place = next((entry for entry in reversed(self._places) if entry[0] <= row), self._places[0])
        return place(max(row - start, 0))

    # Along a record

    def _check_steps(self, stamps: Array, final: bool) -> None:
        """Judge each step that is new. The stamps end at the latest row."""
        steps = np.diff(stamps)
        step = self._step
        rows_before = self.count - stamps.size
        first_new = self._judged - rows_before - 1
        self._judged = self.count
        self.in_doubt = False
        self._widest_step = float(steps.max(initial=self._widest_step))
        if not steps.size or (step and steps.min() >= 0.5 * step and steps.max() <= 1.5 * step):
            return
        odd, hidden_gap = _odd_steps(stamps, step) if step else (steps < 0, np.zeros(steps.size, bool))
        for k in (np.flatnonzero((odd | hidden_gap)[first_new:]) + first_new).tolist():
            fault = "gap" if hidden_gap[k] else self._judge(stamps, k)
            is_settled = final or hidden_gap[k] or self._strict or "gap" in self.warnings
            if fault == "gap" and not is_settled and k + _LAG >= steps.size:  # the next block may make it up
                self._judged = rows_before + k + 1
                self.in_doubt = True
                return
            if fault not in self.warnings or fault == "back":
                self._report(fault, stamps, k, self._place(rows_before + k + 1))

    def _judge(self, stamps: Array, k: int) -> str:
        """Which of `_FAULTS` an odd step is. A late reading is made up by the next ones, or hides no row."""
        size = stamps[k + 1] - stamps[k]
        step = self._step
        if size < 0 or not step or not self._timing.step:
            return "back"
        if self._strict:
            return "gap" if size > step else "repeat"
        start = max(k - _LAG, 0)
        near = stamps[start : k + _LAG + 2]
        lateness = near - stamps[k] - step * (np.arange(near.size) + start - k)
        before, after = np.split(lateness, [k - start + 1])
        if size < step:
            return "repeat" if size == 0 and before.min() > -step / 2 else "late"
        has_room_for_a_row = size >= 1.95 * self._timing.step.short
        return "gap" if has_room_for_a_row and after.min() > step / 2 else "late"

    def _report(self, fault: str, stamps: Array, k: int, place: str) -> None:
        zero = self._axis.zero if self._axis else 0
        one, next_one = (f"{zero + round(value)}" if zero else f"{value:.12g}" for value in stamps[k : k + 2].tolist())
        what = _FAULTS[fault]
        ahead = np.diff(stamps[k : k + 6])
        if fault != "back" and ahead.size == 5 and np.ptp(ahead) < 0.1 * ahead[0]:  # the odd step is the new one
            what = "change their rate" + (", or have a gap after every row," if fault == "gap" else "")
        text = f"the time stamps {what} at {place}: {one} is followed by {next_one}"
        if self._step:
            text += f", where the step is {self._step:.6g}"
        if fault == "late":
            self._warn(fault, f"{text}; no row seems lost, but durations are approximate")
        elif fault != "gap":
            raise ValueError(text)
        elif self._strict or self._rules.allow_gaps:
            self._warn_or_raise(fault, text)
        else:
            raise ValueError(f"{text}; if lost rows do no harm, give --allow-gaps")

    def _check_drift(self, stamps: Array) -> None:
        """Even steps can still add up to the wrong time, if the rate changes or was found too roughly."""
        if not self._step or stamps.size < 2 or self.in_doubt or {"gap", "late", "drift"} & set(self.warnings):
            return
        if stamps.size == self.count:
            self._first_resolution = float(resolution(stamps[:8], self._step)[0])
        picked = np.r_[0 : stamps.size : _LAG, stamps.size - 1]
        rows = picked + self.count - stamps.size
        slip = np.abs((stamps[picked] - self._first) / self._step - rows)  # in samples, as are the bounds below
        allowed = np.maximum(_DRIFT_SAMPLES, _DRIFT_SHARE * rows)
        if self._strict and self._rate:
            allowed[:] = self._allowed * self._rate
        if not np.any(slip > allowed):
            return
        rounding = (self._first_resolution + resolution(stamps, self._step).max()) / 2 / self._step
        phase_rests_on_stamps = self._strict and not self._timing.given
        if np.any(off := slip > allowed + rounding):
            worst = int(np.argmax(np.where(off, slip, 0)))
            pace = f"{self._rate:.9g} Hz" if self._rate else "their first pace"
            text = (
                f"the time stamps keep no steady rate: at {self._place(int(rows[worst]))} they are "
                f"{slip[worst]:.3g} samples away from {pace}"
            )
            if phase_rests_on_stamps:
                raise ValueError(f"{text}{_PHASE}; if the instrument's own clock was steady, give --rate")
            self._warn("drift", text)
        elif phase_rests_on_stamps:
            self._warn("coarse", f"the time stamps are too coarse to confirm {self._rate:.9g} Hz: give --rate")

    # From segment to segment

    def _check_segment(self, segment: Segment) -> None:
        usual, now = interval(self._timing.segments[0]), interval(segment)
        if usual and now and abs(now / usual - 1) > 1e-6 and "rate" not in self.warnings:
            change = f"the interval was {usual:.9g} s, is {now:.9g} s"
            self._warn_or_raise("rate", f"the sample rate changes at {self._place(segment.row)}: {change}")
        if segment.start is not None:
            last = self._started or replace(self._timing.segments[0], row=-self.skipped)
            self._started = segment
            if last.start is not None and (step := interval(last)) and not (last.preset and self._axis):
                self._check_start(segment.row, segment.start - last.start, segment.row - last.row, step)

    def _check_start(self, row: int, elapsed: float, rows: int, step: float) -> None:
        """A segment starts at `row`: `elapsed` seconds, and `rows` samples of `step` seconds, after the one before."""
        by_step = elapsed - rows * step
        by_rate = elapsed - rows / self._rate if self._rate else by_step
        late = by_rate if self._strict and not self._timing.given else min(by_step, by_rate, key=abs)
        self._pauses += late
        rounding = declared_rates.rounding(1 / step) * abs(rows) * step
        # For the reference's phase, small pauses add up.
        off = self._pauses if self._strict else late
        allowed = self._allowed if self._strict else step / 2 + rounding
        if abs(off) <= allowed:
            return
        kind = "a pause" if off > 0 else "an overlap"
        text = f"the segments have {kind} of {abs(off):.6g} s"
        is_slight = abs(off) <= _COMPUTER_ERROR + rounding
        if self._strict and not (is_slight and self._timing.given):
            hint = "; if the instrument ran on and only the file's times are rough, give --rate" if is_slight else ""
            raise ValueError(f"{text}, at {self._place(row)}{_PHASE}{hint}")
        if not self._strict and off < 0 and not is_slight:
            raise ValueError(f"{text}, at {self._place(row)}, so samples would count twice")
        if kind not in self.warnings:  # finding a place in text is slow
            self._warn(kind, f"{text}, at {self._place(row)}")

    # From file to file

    def span_after(self, earlier: Sequence[Span | None], repeats_a_sample: bool) -> Span | None:
        """The time covered so far. It must not overlap a run's earlier inputs, and should follow on the last.

        Parameters
        ----------
        earlier : sequence of Span or None
            Those of the earlier inputs, in order; None for one without a clock.
        repeats_a_sample : bool
            Whether this input starts with the value on which one of them ended.

        Returns
        -------
        Span or None
            None if the file does not say when it was recorded.
        """
        if earlier and self._axis and " since " in (unit := self._axis.unit) and units.epoch(unit) is None:
            self._warn("epoch", f"{unit!r} is in no known time zone, so an overlap may be missed: write it as +01:00")
        if not (extent := self._extent_by_stamps() or self._extent_by_segments()):
            return None
        slip = self._slip()
        in_seconds = self._timing.unit or not extent.stamped
        self.warnings.pop("between", None)
        for other in filter(None, earlier):
            if not (joint := extent.after(other)):
                if self._strict and extent.span.origins and other.origins:
                    self._warn("start", "this input declares the same start as an earlier one: a pause cannot be seen")
            elif joint.shared > extent.span.step / 2 or (joint.touches and repeats_a_sample):
                self._overlap(extent, joint)
            elif other is earlier[-1] and extent.follows(joint):
                slip += other.slip + joint.late if in_seconds else 0.0
            elif other is earlier[-1] and (self._strict or joint.late < 0):  # at baseband a pause is normal
                size = f"{abs(joint.late):.6g}" + (" s" if in_seconds else "")
                what = f"have a gap of {size} since" if joint.late > 0 else f"have a gap: they go back {size} from"
                remedy = "" if joint.late > 0 else "; give the files in the order in which they were recorded"
                self._warn_or_raise("between", f"the time stamps {what} the input before{remedy}")
        allowed = self._allowed + 2 * (extent.doubt + extent.coarse)
        if self._strict and any(earlier) and not self._timing.given and abs(slip) > allowed:
            raise ValueError(f"over the inputs so far the clock is {abs(slip):.3g} s off its sample rate{_PHASE}")
        return replace(extent.span, slip=float(slip))

    def _overlap(self, extent: Extent, joint: Joint) -> None:
        rows = max(round(joint.shared / extent.span.step), 0) + 1
        text = f"this input's time stamps overlap those of one already counted, by about {rows:,} samples"
        if self._strict or extent.stamped or joint.touches or joint.shared > _COMPUTER_ERROR:
            raise ValueError(f"{text}: leave it out, or give the rest of it as arrays")
        self._warn("overlap", text)

    def _slip(self) -> float:
        """Seconds by which the latest sample is later than the rate in use would have it."""
        timing = self._timing
        if not self._rate or timing.given:
            return 0.0
        if timing.unit and self._step:
            return (self._recent[-1] - self._first) * timing.unit - (self.count - 1) / self._rate
        rows = self.count - 1 - (self._started.row if self._started else 0)
        return self._pauses + rows * (1 / (timing.own_rate or self._rate) - 1 / self._rate)

    def _declared_start(self) -> tuple[float | None, float]:
        """When the file says that the first sample was taken, and by how many seconds that may be off."""
        first = self._timing.segments[0] if self._timing.segments else Segment(0)
        start = None if first.start is None else first.start + self.skipped / (self._rate or math.inf)
        return start, first.grain + (self._allowed if self._strict else 0.0)

    def _extent_by_stamps(self) -> Extent | None:
        """Stamps without a date of their own are dated by the header."""
        timing = self._timing
        axis = self._axis
        start, doubt = self._declared_start()
        if not axis or not self._step or (start is not None and not timing.unit):
            return None
        unit = timing.unit or 1.0
        span = Span(self._first * unit, float(self._recent[-1]) * unit, self._step * unit, _origins(axis, unit))
        coarse = max(self._widest_step - self._step, 0.0) * unit
        extent = Extent(span, stamped=True, dated=bool(span.origins), cycle=axis.cycle, coarse=coarse)
        if span.origins or start is None or not timing.origins:
            return extent
        origins = [origin + start - span.first for origin in timing.origins]
        last = span.last + (self._pauses if span.first <= 0 else 0.0)
        return replace(extent, span=replace(span, last=last, origins=origins), doubt=doubt)

    def _extent_by_segments(self) -> Extent | None:
        timing = self._timing
        start, doubt = self._declared_start()
        if start is None or not (rate := timing.rate or self._rate):
            return None
        step = 1 / rate
        if not timing.given:
            step = interval(timing.segments[self._segments_seen - 1]) or step
        latest = self._started or Segment(0, start)
        last = (latest.start or 0.0) + (self.count - 1 - latest.row) * step
        return Extent(Span(start, last, step, timing.origins), doubt=doubt)


def _expected_step(timing: Timing, rate: float | None) -> float | None:
    """Between stamps, in their unit: that of the rate in use, unless the stamps plainly have another."""
    if not timing.step:
        return None
    if rate and timing.unit:
        by_rate = 1 / (rate * timing.unit)
        if abs(by_rate / timing.step.size - 1) < (1e-3 if timing.given else 0.1):
            return by_rate
    return timing.step.size


def _origins(axis: Column, unit: float) -> list[float]:
    """The `Span.origins` of a time column whose numbers count `unit` seconds each."""
    origins = list(axis.origins) if axis.stamps else []
    if (since := units.epoch(axis.unit)) is not None:
        origins = [since, since]
    zero = axis.zero / round(1 / unit) if unit < 1 else axis.zero * unit  # dividing keeps every digit
    if not origins and not zero:
        return []
    return [origin + zero for origin in origins or (0.0, 0.0)]


def _odd_steps(stamps: Array, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps that rounding does not explain; and those at which a row lost under coarse rounding shows."""
    error = np.abs(np.diff(stamps) - step)
    rounding = resolution(stamps, step)
    around = np.pad(rounding, 1, mode="edge")  # where the rounding changes, a step has the coarser one at one end
    rounding = np.maximum(rounding, np.maximum(around[:-2], around[2:]) / 2)
    odd = (np.diff(stamps) < 0) | (error > np.maximum(0.5 * step, rounding))
    hidden_gap = np.zeros(error.size, bool)
    if error.size >= _LAG:  # rounding does not add up over many rows, but a lost row stays lost
        only_rounded = ~sliding_window_view(odd | (error > 1.001 * rounding + 0.01 * step), _LAG).any(axis=1)
        slip = np.abs(stamps[_LAG:] - stamps[:-_LAG] - _LAG * step)
        allowed = np.maximum(0.9 * step, 1.05 * sliding_window_view(rounding, _LAG).max(axis=1))
        hidden_gap[_LAG - 1 :] = only_rounded & (slip > allowed)
    return odd, hidden_gap
