"""Where two files of a run meet: whether the offsets or the scale jump, and which file brought a warning."""

import re
from dataclasses import dataclass, field

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._display import significant
from oscar_lib.chain.stage import Stateful

_SPANS = 16  # into which the latest samples are cut, to see how their level wanders; chosen
_TAIL = 2048  # samples; chosen, so that a jump of about three quarters of white noise's standard deviation shows
_SURE = 6.0  # derived: Student's t with 15 degrees of freedom exceeds this once in 40,000
#: Chosen. A factor in the size of the noise that is below a lock-in's smallest change of range, and far beyond chance.
_RESCALED = 2.5
_FEWEST = 256  # samples on each side, from which that size is judged


class Tail(Stateful):
    """The latest samples of two channels. A run that was stored without them has None, and never sees a jump."""

    carried = ("samples", "rescaled")

    def __init__(self, is_kept: bool = True) -> None:
        self.samples = np.empty((2, 0)) if is_kept else None
        self.rescaled = 1.0  #: the factor by which the noise jumped between two files, if it ever did

    def update(self, block: list[Array]) -> None:
        """Take the next samples of both channels."""
        if self.samples is not None:
            self.samples = np.hstack([self.samples, [x[-_TAIL:] for x in block]])[:, -_TAIL:]

    def compare_scale(self, block: list[Array]) -> None:
        """Note it if the next `block` has far more or less noise from sample to sample."""
        if self.samples is None or min(self.samples.shape[1], block[0].size) < _FEWEST:
            return
        before, after = (np.abs(np.diff(pair)).mean() for pair in (self.samples, [x[:_TAIL] for x in block]))
        if before and after and not 1 / _RESCALED < after / before < _RESCALED:
            self.rescaled = float(after / before)

    def warnings(self) -> list[str]:
        """For a run that seeks a signal of a given size, which another scale would change."""
        if self.rescaled == 1:
            return []
        factor = significant(self.rescaled, 2)
        return [
            f"the noise changes by a factor of {factor:g} from one file to the next; if the unit or the lock-in's "
            "range changed, so did the signal sought: bring the files to one scale, and start a new run"
        ]

    def jumps_to(self, block: list[Array]) -> bool:
        """Whether either channel starts the next `block` at another level than its own wandering would reach."""
        span = 0 if self.samples is None else min(self.samples.shape[1] // _SPANS, block[0].size)
        if self.samples is None or not span:
            return False
        joined = np.hstack([self.samples[:, -_SPANS * span :], [x[:span] for x in block]])
        steps = np.diff(joined.reshape(2, -1, span).mean(axis=2)) ** 2
        return bool(np.any(steps[:, -1] > _SURE**2 * steps[:, :-1].mean(axis=1)))


def _kind(warning: str) -> str:
    """What stays of a warning while further samples refine its figures, or bring an answer that it leaves standing."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]\d+)?| \(this answer stands.*", "", warning)


@dataclass(frozen=True)
class Origins:
    """The file with which each of a run's warnings first appeared. The first file of a run has an empty name."""

    latest: str = ""  #: the last file that gave the run new samples
    earlier: dict[str, str] = field(default_factory=dict)  #: the origin of each kind of warning before that file

    def _of(self, warning: str) -> str:
        return self.earlier.get(_kind(warning), self.latest)

    def followed_by(self, name: str, warnings: list[str]) -> "Origins":
        """The origins once a run that has these `warnings` so far goes on into the file of that `name`."""
        return Origins(name, {_kind(warning): self._of(warning) for warning in warnings})

    def named(self, warnings: list[str]) -> list[str]:
        """The run's present `warnings`, each with the later file that brought it."""
        return [f"{text} (first seen with {name})" if (name := self._of(text)) else text for text in warnings]
