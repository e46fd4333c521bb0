"""A recording without a spin, as the second channel."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from oscar_lib._checks import Array

from ..readers.recording import Recording
from .channels import Request, Source
from .checkpoint import Signal

_HEAD = 16  # samples by which a control is recognised


@contextmanager
def named_as_control() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in the control: {error}") from None


class Control:
    """Hands out each sample once. Noise used twice is no longer independent, so `used` lasts for the whole run."""

    def __init__(self, recording: Recording, request: Request, signal: Signal, used: dict[str, int]) -> None:
        self._source = Source(recording, replace(request, unit=signal.unit))
        rate, self.name = self._source.signal.rate, self._source.signal.channels[0]
        if rate and signal.rate and abs(rate / signal.rate - 1) > 1e-3:
            raise ValueError(f"it is sampled at {rate:g} Hz, but the recording at {signal.rate:g} Hz")
        self._blocks, self._held = (block[0] for block in self._source), np.empty(0)
        self._hold(_HEAD)
        self._key = hashlib.sha256(self._held[:_HEAD].astype("<f8").tobytes()).hexdigest()
        self.used, self.ran_out = used | {self._key: 0}, False
        while (left := used.get(self._key, 0) - self.used[self._key]) and not self.ran_out:
            self._take(min(left, 1 << 18))

    def _hold(self, size: int) -> None:
        while self._held.size < size and (block := next(self._blocks, None)) is not None:
            self._held = np.concatenate([self._held, block])

    def _take(self, size: int) -> Array:
        self._hold(size)
        taken, self._held = self._held[:size], self._held[size:]
        self.used[self._key] += taken.size
        self.ran_out |= taken.size < size
        return taken

    def beside(self, x: Array) -> list[Array]:
        """`x` and as many samples of the control, both cut short where that ends."""
        with named_as_control():
            taken = self._take(x.size)
        return [x[: taken.size], taken]

    @property
    def shortfall(self) -> str:
        return f"the control ends after {self.used[self._key]:,} samples, before a decision: give a longer or a new one"

    @property
    def warnings(self) -> list[str]:
        return [f"in the control: {warning}" for warning in self._source.warnings]

    def finish(self) -> None:
        with named_as_control():
            self._source.finish()
