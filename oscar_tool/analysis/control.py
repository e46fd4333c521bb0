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

_HEAD = 16  # samples by which a control is recognised; stored runs depend on this number
_RATE_TOLERANCE = 1e-3  # chosen: rates that agree this well are taken for the same
_SKIP = 1 << 18  # samples passed over at a time, which bounds the memory that it takes


@contextmanager
def named_as_control() -> Iterator[None]:
    """Make any error within the block say that it is about the control, and not about the recording."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in the control: {error}") from None


class Control:
    """Hands out each sample of a control once. Noise that is used twice would no longer be independent.

    Parameters
    ----------
    recording
        The control, already open.
    request
        Which channel to take. It is the same as for the recording under test.
    signal
        The recording under test. The control is converted to its unit, and must have its rate.
    used
        How many samples the run has already taken from each control, by the hash of that control's first samples.

    Attributes
    ----------
    name : str
        Of the control's channel.
    used : dict
        As given, and kept up to date. It is stored with the run.
    ran_out : bool
        Whether more samples were asked for than the control has.
    """

    def __init__(self, recording: Recording, request: Request, signal: Signal, used: dict[str, int]) -> None:
        self._source = Source(recording, replace(request, unit=signal.unit))
        self.name = self._source.signal.channels[0]
        rate = self._source.signal.rate
        if rate and signal.rate and abs(rate / signal.rate - 1) > _RATE_TOLERANCE:
            raise ValueError(f"it is sampled at {rate:g} Hz, but the recording at {signal.rate:g} Hz")
        self._blocks = (block[0] for block in self._source)
        self._held = np.empty(0)
        self._hold(_HEAD)
        self._key = hashlib.sha256(self._held[:_HEAD].astype("<f8").tobytes()).hexdigest()
        self.used = used | {self._key: 0}
        self.ran_out = False
        self._skip(used.get(self._key, 0))

    def beside(self, x: Array) -> list[Array]:
        """Pair a block of the recording with the control's next samples.

        Parameters
        ----------
        x
            Samples of the recording, shape (n,).

        Returns
        -------
        list of ndarray
            `x` and as many samples of the control. Both are cut short where the control ends.
        """
        with named_as_control():
            taken = self._take(x.size)
        return [x[: taken.size], taken]

    @property
    def shortfall(self) -> str:
        """What to tell the user if the control ended too soon."""
        return f"the control ends after {self.used[self._key]:,} samples, before a decision: give a longer or a new one"

    @property
    def warnings(self) -> list[str]:
        """Those that came from reading the control."""
        return [f"in the control: {warning}" for warning in self._source.warnings]

    def finish(self) -> None:
        """Make the checks that have to wait for the last block."""
        with named_as_control():
            self._source.finish()

    def _hold(self, size: int) -> None:
        """Read until `size` samples are at hand, or the control ends."""
        while self._held.size < size and (block := next(self._blocks, None)) is not None:
            self._held = np.concatenate([self._held, block])

    def _take(self, size: int) -> Array:
        self._hold(size)
        taken = self._held[:size]
        self._held = self._held[size:]
        self.used[self._key] += taken.size
        self.ran_out |= taken.size < size
        return taken

    def _skip(self, size: int) -> None:
        while size and not self.ran_out:
            size -= self._take(min(size, _SKIP)).size
