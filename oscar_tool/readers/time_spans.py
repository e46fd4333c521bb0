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
    origins: Sequence[float] = ()  #: as `Column.origins`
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
    stamped: bool = False  #: whether it is known from a time column
    dated: bool = False  #: whether that column itself gives the date, and not a header
    cycle: float = 0.0  #: as `Column.cycle`
    doubt: float = 0.0  #: seconds by which a start that a header gave may be off
    coarse: float = 0.0  #: seconds by which rounding can lengthen a step

    def after(self, other: Span) -> Joint | None:
        """How this input meets the `other`; None if its clock starts anew, and so says nothing."""
        span = self.span
        half_step = self.span.step / 2
        if other.step > 0 and abs(power := math.log(span.step / other.step, 1000)) > 0.7:
            to_own_unit = 1000.0 ** round(power)  # the other's stamps are in another unit
            other = replace(other, first=other.first * to_own_unit, last=other.last * to_own_unit)
        shift = min(self._shifts(other), key=lambda shift: abs(span.first + shift - other.last))
        start, end = span.first + shift, span.last + shift
        both_dated = span.origins and other.origins
        if abs(start - other.first) < half_step and not (self.dated and both_dated):
            return None
        shared = min(other.last - start, end - other.first) - self.doubt
        if start <= 0 and not both_dated and (other.first <= 0 or shared <= half_step):
            return None
        return Joint(late=start - other.last - span.step, shared=shared, touches=abs(start - other.last) < half_step)

    def _shifts(self, other: Span) -> list[float]:
        """What may have to be added to this input's times to put them on the other's axis."""
        span = self.span
        if self.cycle:
            return [self.cycle * round((other.last - span.first) / self.cycle)]
        if not span.origins or not other.origins:
            return [0.0, *span.origins, *(-origin for origin in other.origins)]
        shifts = [own - others for own, others in zip(span.origins, other.origins, strict=True)]
        if self.stamped and not self.dated and span.first > other.first + span.step / 2:
            shifts.append(0.0)  # the stamps may count on from the start of the run, whatever the header says
        return shifts

    def follows(self, joint: Joint) -> bool:
        """Whether, at this `joint`, this input starts a step after the other, as nearly as can be told."""
        room = self.doubt + self.span.step / 2
        return -self.span.step - room <= joint.late <= self.coarse + room
