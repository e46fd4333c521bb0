"""A sketch of how the evidence grew, in bounded memory, for the plot."""

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.chain.stage import Stateful
from oscar_lib.sprt import Stream
from oscar_lib.stats.base import Data

# These are chosen for speed. Recording the ratio at every sample is slow, and so is stopping often to read it.
_TRACED = 1 << 14  # samples at the start of a run, for each of which the ratio is recorded
_MOST_POINTS = 2048  # kept of a run up to that length
_MOST_POINTS_LATER = 256  # kept of a longer one


class Evidence(Stateful):
    """The log-likelihood ratio at every `step`-th sample. Whenever there are too many `values`, the step doubles."""

    carried = ("step", "values")

    def __init__(self) -> None:
        self.step = 1
        self.values = np.empty(0)

    def follow(self, stream: Stream, data: Data) -> int:
        """Feed `data` to `stream` up to its decision, and return how many samples it used."""
        first = stream.n
        while (start := stream.n - first) < data[0].size and not stream.is_over:
            rest = tuple(x[start:] for x in data)
            if stream.n < _TRACED:
                self._trace(stream, rest)
            else:
                self._to_the_next_point(stream, rest)
            while self.values.size > (_MOST_POINTS if stream.n <= _TRACED else _MOST_POINTS_LATER):
                self.step *= 2
                self.values = self.values[1::2].copy()
        return stream.n - first

    def path(self, stream: Stream) -> tuple[Array, Array]:
        """Sample numbers and the ratio at each, from the start to where `stream` stands now."""
        numbers = np.arange(self.values.size + 1) * self.step
        return np.r_[numbers, stream.n], np.r_[0.0, self.values, stream.llr]

    def _trace(self, stream: Stream, data: Data) -> None:
        before = stream.n
        piece = tuple(x[: _TRACED - before] for x in data)
        trace = np.empty(piece[0].size)
        stream.feed(piece, trace)
        first_kept = (-1 - before) % self.step
        self.values = np.append(self.values, trace[first_kept : stream.n - before : self.step])

    def _to_the_next_point(self, stream: Stream, data: Data) -> None:
        size = self.step - stream.n % self.step
        stream.feed(tuple(x[:size] for x in data))
        if stream.n % self.step == 0:
            self.values = np.concatenate((self.values, (stream.llr,)))
