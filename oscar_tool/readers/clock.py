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

_LAG = 16  # rows within which a late reading is made up
_COMPUTER = 0.05  # seconds by which a start that a computer stamped may be off
_PHASE = ", which would put the reference out of phase"


@dataclass(frozen=True)
class Rules:
    """How closely a clock must be kept."""

    slip: float | None = None  #: seconds that a sample may be off, if a reference's phase depends on it
    allow_gaps: bool = False


class Clock:
    """Follows one channel's stamps and segments block by block. It raises at a fault, and collects `warnings`.

    `rate` is the one in use, which a run may have taken from an earlier file.
    """

    def __init__(self, timing: Timing, axis: Column | None, rate: float | None, rules: Rules) -> None:
        self._timing, self._axis, self._rate, self._rules = timing, axis, rate, rules
        self._strict = rules.slip is not None
        self._allowed = max(rules.slip or 0.0, 1 / rate) if rate else math.inf  # seconds
        self.warnings: dict[str, str] = {"unit": timing.doubt} if self._strict and timing.doubt else {}
        self.count = 0
        self.in_doubt = False  #: whether the latest rows may yet turn out to follow a gap
        own = timing.step.size if timing.step else None
        stated = 1 / (rate * timing.unit) if rate and timing.unit else None
        self._step = stated if own and stated and abs(stated / own - 1) < (1e-3 if timing.given else 0.1) else own
        self._first, self._recent, self._judged = math.nan, np.empty(0), 1
        self._widest = self._first_grain = 0.0
        self._places: list[tuple[int, Callable[[int], str]]] = []  # of the recent blocks, by their first rows
        self._segments_seen, self._pauses = 1, 0.0
        self._started: Segment | None = None  # the last segment that said when it starts

    def follow(self, size: int, stamps: Array | None, place: Callable[[int], str]) -> None:
        self._places = [*self._places[-3 * _LAG :], (self.count, place)]
        while len(self._places) > 1 and self._places[1][0] <= self.count - self._recent.size:
            del self._places[0]
        self.count += size
        if stamps is not None:
            self._first = self._first if self._recent.size else float(stamps[0])
            t = np.concatenate([self._recent, stamps])
            self._check_steps(t, final=False)
            self._check_drift(t)
            self._recent = t[-3 * _LAG :].copy()
        segments = self._timing.segments
        while self._segments_seen < len(segments) and segments[self._segments_seen].row < self.count:
            self._check_segment(segments[self._segments_seen])
            self._segments_seen += 1

    def finish(self) -> None:
        """Judge what was in doubt, for no more rows will come."""
        if self.in_doubt:
            self._check_steps(self._recent, final=True)
        rate, timing = self._rate, self._timing
        if not (self._strict and rate and timing.own_rate) or timing.given or (timing.unit and self._step):
            return
        if abs(self._slip()) > self._allowed:
            raise ValueError(f"the sample rate changes from {rate:.9g} to {timing.own_rate:.9g} Hz{_PHASE}")
        if declared_rates.rounding(rate) * (self.count - 1) / rate > self._allowed:
            self._warn(
                "rounded", f"the file's sample interval looks rounded; if {rate:.7g} Hz is not exact, give --rate"
            )

    def _warn(self, kind: str, text: str) -> None:
        self.warnings.setdefault(kind, text)

    def _object(self, kind: str, text: str) -> None:
        """An error where the reference's phase depends on the clock, and otherwise a warning."""
        if self._strict:
            raise ValueError(text + _PHASE)
        self._warn(kind, text)

    def _place(self, row: int) -> str:
        start, place = next((entry for entry in reversed(self._places) if entry[0] <= row), self._places[0])
        return place(max(row - start, 0))

    def _check_steps(self, t: Array, final: bool) -> None:
        """Judge each step that is new. `t` ends at the latest row."""
        steps, step, before = np.diff(t), self._step, self.count - t.size
        new, self._judged, self.in_doubt = self._judged - before - 1, self.count, False
        self._widest = float(steps.max(initial=self._widest))
        if not steps.size or (step and steps.min() >= 0.5 * step and steps.max() <= 1.5 * step):
            return
        odd, hidden = _odd_steps(t, step) if step else (steps < 0, np.zeros(steps.size, bool))
        for k in (np.flatnonzero((odd | hidden)[new:]) + new).tolist():
            fault = "gap" if hidden[k] else self._judge(t, k)
            settled = final or hidden[k] or self._strict or "gap" in self.warnings
            if fault == "gap" and not settled and k + _LAG >= steps.size:
                self._judged, self.in_doubt = before + k + 1, True
                return
            if fault not in self.warnings or fault == "back":
                self._report(fault, t, k, self._place(before + k + 1))

    def _judge(self, t: Array, k: int) -> str:
        """What an odd step is. A late reading is made up by the next ones, or is too short to have lost a row."""
        size, step = t[k + 1] - t[k], self._step
        if size < 0 or not step or not self._timing.step:
            return "back"
        if self._strict:
            return "gap" if size > step else "repeat"
        start = max(k - _LAG, 0)
        near = t[start : k + _LAG + 2]
        behind = near - t[k] - step * (np.arange(near.size) + start - k)
        if size < step:
            return "repeat" if size == 0 and behind[: k - start + 1].min() > -step / 2 else "late"
        lost = size >= 1.95 * self._timing.step.short and behind[k - start + 1 :].min() > step / 2
        return "gap" if lost else "late"

    def _report(self, fault: str, t: Array, k: int, place: str) -> None:
        zero, ahead = self._axis.zero if self._axis else 0, np.diff(t[k : k + 6])
        one, next_one = (f"{zero + round(value)}" if zero else f"{value:.12g}" for value in t[k : k + 2].tolist())
        what = {"back": "step back", "repeat": "repeat", "gap": "have a gap", "late": "are uneven"}[fault]
        if fault != "back" and ahead.size == 5 and np.ptp(ahead) < 0.1 * ahead[0]:
            what = "change their rate" + (", or have a gap after every row," if fault == "gap" else "")
        text = f"the time stamps {what} at {place}: {one} is followed by {next_one}"
        text += f", where the step is {self._step:.6g}" if self._step else ""
        if fault == "late":
            self._warn(fault, f"{text}; no row seems lost, but durations are approximate")
        elif fault != "gap":
            raise ValueError(text)
        elif self._strict or self._rules.allow_gaps:
            self._object(fault, text)
        else:
            raise ValueError(f"{text}; if lost rows do no harm, give --allow-gaps")

    def _check_drift(self, t: Array) -> None:
        """Even steps can still add up to the wrong time, if the rate changes or was found too roughly."""
        if not self._step or t.size < 2 or self.in_doubt or {"gap", "late", "drift"} & set(self.warnings):
            return
        if t.size == self.count:
            self._first_grain = float(resolution(t[:8], self._step)[0])
        picked = np.r_[0 : t.size : _LAG, t.size - 1]
        rows = picked + self.count - t.size
        slip = np.abs((t[picked] - self._first) / self._step - rows)  # in steps
        allowed = self._allowed * self._rate if self._strict and self._rate else np.maximum(4, 1e-3 * rows)
        if not np.any(slip > allowed):
            return
        rounding = (self._first_grain + resolution(t, self._step).max()) / 2 / self._step
        if np.any(off := slip > allowed + rounding):
            worst = int(np.argmax(slip * off))
            text = (
                f"the time stamps keep no steady rate: at {self._place(int(rows[worst]))} they are "
                f"{slip[worst]:.3g} samples away from " + (f"{self._rate:.9g} Hz" if self._rate else "their first pace")
            )
            if self._strict and not self._timing.given:
                raise ValueError(f"{text}{_PHASE}; if the instrument's own clock was steady, give --rate")
            self._warn("drift", text)
        elif self._strict and not self._timing.given:
            self._warn("coarse", f"the time stamps are too coarse to confirm {self._rate:.9g} Hz: give --rate")

    def _check_segment(self, segment: Segment) -> None:
        last = self._started or self._timing.segments[0]
        usual, now = interval(self._timing.segments[0]), interval(segment)
        if usual and now and abs(now / usual - 1) > 1e-6 and "rate" not in self.warnings:
            change = f"the interval was {usual:.9g} s, is {now:.9g} s"
            self._object("rate", f"the sample rate changes at {self._place(segment.row)}: {change}")
        if segment.start is not None:
            self._started = segment
            if last.start is not None and (step := interval(last)) and not (last.preset and self._axis):
                self._check_start(segment.row, segment.start - last.start, segment.row - last.row, step)

    def _check_start(self, row: int, elapsed: float, rows: int, step: float) -> None:
        """A segment starts at `row`: `elapsed` seconds, and `rows` samples of `step` seconds, after the one before."""
        late = elapsed - rows * step
        by_rate = elapsed - rows / self._rate if self._rate else late
        late = by_rate if self._strict and not self._timing.given else min(late, by_rate, key=abs)
        self._pauses += late
        rounding = declared_rates.rounding(1 / step) * rows * step
        off, allowed = (self._pauses, self._allowed) if self._strict else (late, step / 2 + rounding)
        kind, slight = "a pause" if off > 0 else "an overlap", abs(off) <= _COMPUTER + rounding
        fatal = not (slight and self._timing.given) if self._strict else off < 0 and not slight
        if abs(off) <= allowed or (kind in self.warnings and not fatal):
            return
        text = f"the segments have {kind} of {abs(off):.6g} s, at {self._place(row)}"
        if fatal:
            hint = "; if the instrument ran on and only the file's times are rough, give --rate" if slight else ""
            raise ValueError(text + (_PHASE + hint if self._strict else ", so samples would count twice"))
        self._warn(kind, text)

    def _slip(self) -> float:
        """Seconds by which the latest sample is later than the rate in use would have it."""
        timing = self._timing
        if not self._rate or timing.given:
            return 0.0
        if timing.unit and self._step:
            return (self._recent[-1] - self._first) * timing.unit - (self.count - 1) / self._rate
        rows = self.count - 1 - (self._started.row if self._started else 0)
        return self._pauses + rows * (1 / (timing.own_rate or self._rate) - 1 / self._rate)

    def _extent(self) -> Extent | None:
        """By the stamps, dated by the header if they have no date of their own; or else by the segments."""
        timing, axis = self._timing, self._axis
        opening = timing.segments[0].start if timing.segments else None
        doubt = (timing.segments[0].grain if timing.segments else 0.0) + (self._allowed if self._strict else 0.0)
        if axis and self._step and (timing.unit or opening is None):
            unit = timing.unit or 1.0
            span = Span(self._first * unit, float(self._recent[-1]) * unit, self._step * unit, _origins(axis, unit))
            coarse = max(self._widest - self._step, 0.0) * unit
            extent = Extent(span, stamped=True, dated=bool(span.origins), cycle=axis.cycle, coarse=coarse)
            if span.origins or opening is None or not timing.origins:
                return extent
            origins = [origin + opening - span.first for origin in timing.origins]
            last = span.last + (self._pauses if span.first <= 0 else 0.0)
            return replace(extent, span=replace(span, last=last, origins=origins), doubt=doubt)
        if opening is None or not (rate := timing.rate or self._rate):
            return None
        latest = self._started or timing.segments[0]
        step = 1 / rate if timing.given else interval(timing.segments[self._segments_seen - 1]) or 1 / rate
        last = (latest.start or 0.0) + (self.count - 1 - latest.row) * step
        return Extent(Span(opening, last, step, timing.origins), doubt=doubt)

    def span_after(self, earlier: Sequence[Span | None], repeats_a_sample: bool) -> Span | None:
        """The time covered so far. It must not overlap a run's earlier inputs, and should follow on the last."""
        if not (extent := self._extent()):
            return None
        slip, in_seconds = self._slip(), self._timing.unit or not extent.stamped
        self.warnings.pop("between", None)
        for other in filter(None, earlier):
            if not (joint := extent.after(other)):
                if extent.span.origins and other.origins:
                    self._warn("start", "this input declares the same start as an earlier one: a pause cannot be seen")
            elif joint.shared > extent.span.step / 2 or (joint.touches and repeats_a_sample):
                self._overlap(extent, joint)
            elif other is earlier[-1] and extent.follows(joint):
                slip += other.slip + joint.late if in_seconds else 0.0
            elif other is earlier[-1]:
                size = f"{abs(joint.late):.6g}" + (" s" if in_seconds else "")
                what = f"have a gap of {size} since" if joint.late > 0 else f"have a gap: they go back {size} from"
                self._object("between", f"the time stamps {what} the input before")
        allowed = self._allowed + 2 * (extent.doubt + extent.coarse)
        if self._strict and any(earlier) and not self._timing.given and abs(slip) > allowed:
            raise ValueError(f"over the inputs so far the clock is {abs(slip):.3g} s off its sample rate{_PHASE}")
        return replace(extent.span, slip=float(slip))

    def _overlap(self, extent: Extent, joint: Joint) -> None:
        rows = max(round(joint.shared / extent.span.step), 0) + 1
        text = f"this input's time stamps overlap those of one already counted, by about {rows:,} samples"
        if self._strict or extent.stamped or joint.touches or joint.shared > _COMPUTER:
            raise ValueError(text)
        self._warn("overlap", text)


def _origins(axis: Column, unit: float) -> list[float]:
    """Of a column of stamps that count from a date."""
    since = units.epoch(axis.unit)
    origins = list(axis.origins if axis.stamps else ()) if since is None else [since, since]
    zero = axis.zero / round(1 / unit) if unit < 1 else axis.zero * unit
    return [origin + zero for origin in origins or (0.0, 0.0)] if origins or zero else []


def _odd_steps(t: Array, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps that rounding does not explain; and those at which a row lost under coarse rounding shows."""
    error, rounding = np.abs(np.diff(t) - step), resolution(t, step)
    around = np.pad(rounding, 1, mode="edge")  # where the rounding changes, a step has the coarser one at one end
    rounding = np.maximum(rounding, np.maximum(around[:-2], around[2:]) / 2)
    odd, hidden = (np.diff(t) < 0) | (error > np.maximum(0.5 * step, rounding)), np.zeros(error.size, bool)
    if error.size >= _LAG:
        rounded = ~sliding_window_view(odd | (error > 1.001 * rounding + 0.01 * step), _LAG).any(axis=1)
        slip = np.abs(t[_LAG:] - t[:-_LAG] - _LAG * step)
        hidden[_LAG - 1 :] = rounded & (
            slip > np.maximum(0.9 * step, 1.05 * sliding_window_view(rounding, _LAG).max(1))
        )
    return odd, hidden
