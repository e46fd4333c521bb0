"""Stretches in which the tested channels are no measurement: one stands still, or copies the other."""

from collections.abc import Sequence

import numpy as np

from oscar_lib._checks import Array

from ..readers.padding import longest_by_chance
from ..readers.recording import Recording

_SHORTEST = 8  # samples. A choice: a logger that polls an instrument may read one value a few times.
_ADVICE = "choose other channels, or load the samples and give oscar_tool.detect the sound part as arrays"


class _Stretch:
    """Finds the first run of more than `limit` rows for which something holds, however the rows come in blocks."""

    def __init__(self, limit: float) -> None:
        self.start: int | None = None  #: its first row, counted from 0
        self._run = b"\1" * (int(limit) + 1)
        self._recent = b""  # a byte for each of the latest rows, since bytes are searched far faster than arrays
        self._rows = 0

    def follow(self, holds: np.ndarray) -> None:
        rows = self._recent + holds.tobytes()
        if self.start is None and (found := rows.find(self._run)) >= 0:
            self.start = self._rows - len(self._recent) + found
        self._recent = rows[-len(self._run) :]
        self._rows += holds.size


class Repeats:
    """Watches one or two `channels` of a `recording` for more equal samples in a row than chance explains."""

    def __init__(self, recording: Recording, channels: Sequence[int]) -> None:
        self._columns = [recording.table.columns[k] for k in channels]
        limits = [max(longest_by_chance(column.head), _SHORTEST) for column in self._columns]
        self._last = [np.nan for _ in channels]
        self._still = [_Stretch(limit - 1) for limit in limits]
        self._copy = _Stretch(max(limits, default=0))
        self._hole = _Stretch(max(limits, default=0))

    def follow(self, block: Sequence[Array]) -> None:
        """Take the next `block`, which starts with the channels' samples."""
        samples = block[: len(self._columns)]
        for stretch, x, last in zip(self._still, samples, self._last, strict=True):
            stretch.follow(np.r_[x[0] == last, x[1:] == x[:-1]])
        self._last = [x[-1] for x in samples]
        self._hole.follow(np.logical_and.reduce([x == c.offset for c, x in zip(self._columns, samples, strict=True)]))
        if len(samples) == 2:
            self._copy.follow(samples[0] == samples[1])

    @property
    def hole(self) -> str:
        """What to say if all the channels are zero for a stretch; otherwise nothing."""
        start = self._hole.start
        return "" if start is None else f"there is a hole of zeros from sample {start + 1:,}"

    @property
    def warnings(self) -> list[str]:
        """One for each channel that has stood still, and one if they have been identical."""
        found = [
            f"{column.name!r} stays at one value from sample {stretch.start:,}, as a stuck input or a fill value does"
            for column, stretch in zip(self._columns, self._still, strict=True)
            if stretch.start is not None
        ]
        if self._copy.start is not None:
            found.append(f"the two channels are identical from sample {self._copy.start + 1:,}, so one is a copy")
        return [f"{text}: {_ADVICE}" for text in found]
