"""Putting the times of two inputs on one axis, so that `clock` can judge how they meet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Span:
    """The times of an input's first and last samples: in seconds, or else in the unit of its stamps."""

    first: float
    last: float
    step: float
    origins: Sequence[float] = ()  #: as a column's
    slip: float = 0.0  #: seconds by which the last sample is late, counted from the start of the run


@dataclass(frozen=True)
class Joint:
    """How an input meets an earlier one."""

    late: float  #: how much more than one step after it this one starts
    shared: float  #: the time that both surely cover; negative if they lie apart
    touches: bool  #: whether this one starts at the very time of the other's last sample


@dataclass(frozen=True)
class Extent:
    """The span of the input being read, and how well it is known."""

    span: Span
    stamped: bool = False  #: by a time column
    dated: bool = False  #: by that column itself, and not by a header
    cycle: float = 0.0  #: as a column's
    doubt: float = 0.0  #: in a start that a header gave
    coarse: float = 0.0  #: by which rounding can lengthen a step

    def after(self, other: Span) -> Joint | None:
        """None if the clock starts anew, and so says nothing."""
        span, half = self.span, self.span.step / 2
        if other.step > 0 and abs(power := math.log(span.step / other.step, 1000)) > 0.7:  # stamps in another unit
            other = replace(other, first=other.first * 1000.0 ** round(power), last=other.last * 1000.0 ** round(power))
        shift = min(self._shifts(other), key=lambda shift: abs(span.first + shift - other.last))
        start, end, both_dated = span.first + shift, span.last + shift, span.origins and other.origins
        if abs(start - other.first) < half and not (self.dated and both_dated):
            return None
        shared = min(other.last - start, end - other.first) - self.doubt
        if start <= 0 and not both_dated and (other.first <= 0 or shared <= half):
            return None
        return Joint(start - other.last - span.step, shared, abs(start - other.last) < half)

    def _shifts(self, other: Span) -> list[float]:
        """What may have to be added to this input's times to put them on the other's axis."""
        span = self.span
        if self.cycle:
            return [self.cycle * round((other.last - span.first) / self.cycle)]
        if not span.origins or not other.origins:
            return [0.0, *span.origins, *(-origin for origin in other.origins)]
        counts_on = self.stamped and not self.dated and span.first > other.first + span.step / 2
        return [a - b for a, b in zip(span.origins, other.origins, strict=True)] + ([0.0] if counts_on else [])

    def follows(self, joint: Joint) -> bool:
        room = self.doubt + self.span.step / 2
        return -self.span.step - room <= joint.late <= self.coarse + room
