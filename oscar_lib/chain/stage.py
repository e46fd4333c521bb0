"""What the stages share: memory that lasts from chunk to chunk, and can be stored."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks as check
from .._checks import Array


class Stateful:
    """An object whose changing attributes, named in `carried`, go to plain JSON values and back."""

    carried: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        """All that is needed to go on later, as values that JSON can hold."""
        return {name: np.asarray(getattr(self, name)).tolist() for name in self.carried}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state` that an object with the same arguments gave."""
        for name in self.carried:
            value = state[name]
            setattr(self, name, np.array(value, dtype=np.float64) if isinstance(value, list) else value)


class FrequencyStage(Stateful):
    """Turns displacement at `rate` into frequency at `out_rate`. Output k covers the time from k to k + 1 over that."""

    carried: ClassVar[tuple[str, ...]] = ("held", "first", "index")
    lead = 0  #: the number of the first output
    carrier: float | None = None  #: the middle of the band that it follows, in Hz, if it has one

    def __init__(self, rate: float, out_rate: float) -> None:
        self.rate = check.positive("rate", rate)
        self.out_rate = check.positive("out_rate", out_rate)
        self.ratio = round(rate / out_rate, 10)  #: inputs for each output
        if not 4 <= self.ratio <= 50_000:
            raise ValueError(f"rate / out_rate must lie between 4 and 50,000, got {self.ratio:g}")
        self.held = np.empty(0)  #: the inputs that coming outputs still need
        self.first = 0  #: the number of held[0] in the whole record
        self.index = self.lead  #: the number of the next output

    def update(self, z: ArrayLike) -> Array:
        """The frequencies, in Hz, that the chunk `z` of the displacement completes."""
        raise NotImplementedError

    def flush(self) -> Array:
        """The frequencies that are still held back at the end of the record."""
        return np.empty(0)

    def response(self, fine: int) -> Array:
        """The weights that an output gives the true frequency around it, at `fine` points for each output."""
        raise NotImplementedError

    def _hold(self, z: ArrayLike) -> None:
        new = check.all_finite("z", check.vector("z", z), self.first + self.held.size)
        self.held = np.concatenate([self.held, new])

    def _edges(self, reach: int) -> NDArray[np.int64]:
        """Places in `held` of the coming boundaries between outputs that have `reach` samples from there on."""
        numbers = np.arange(self.index, (self.first + self.held.size) / self.ratio + 2)
        edges = np.floor(numbers * self.ratio + 0.5).astype(np.int64) - self.first
        return edges[edges + reach <= self.held.size]

    def _release(self, outputs: int, spent: int) -> None:
        self.held = self.held[spent:].copy()
        self.first += spent
        self.index += outputs
