"""The ledger of a run's inputs, which keeps any sample from being counted twice."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oscar_lib._checks import Array

from ..readers.time_spans import Span

_HEAD = 64  # samples by which an input is recognised; stored runs depend on this number
_SHORTER = "this input starts like one already counted in the state, but is shorter"


@dataclass(frozen=True)
class Counted:
    """One input, as far as it has been counted."""

    head: list[float] = field(default_factory=list)  #: its first samples
    samples: int = 0  #: how many have been counted
    sha256: str = ""  #: of all of them
    last: float = 0.0  #: the last of them
    span: Span | None = None  #: the time that they cover, if the input has a clock


class Ledger:
    """The inputs counted so far, known by their samples and not by their names.

    An input that starts like an earlier one is skipped as far as that one was read, and must match
    it that far. So a file can be given again, be resumed, or have grown.

    Parameters
    ----------
    entries
        Those of the stored run, oldest first.
    """

    def __init__(self, entries: Sequence[Counted]) -> None:
        self.entries = list(entries)  #: whenever `fresh` gives a block, the last of these is its input

    def fresh(self, blocks: Iterator[list[Array]], channels: int) -> Iterator[list[Array]]:
        """Pass on the part of an input that has not been counted yet.

        Parameters
        ----------
        blocks
            The whole input, as a list of channels for each block.
        channels
            How many of those are tested. The others only serve checks, and do not identify the input.

        Yields
        ------
        list of ndarray
            The new samples. Each block is entered in the ledger just before it is handed on.
        """
        block, at = self._recognise(blocks)
        known = self.entries[at] if block else Counted()
        digest = hashlib.sha256()
        skipped = 0
        while block:
            rows = np.column_stack(block[:channels]).astype("<f8", copy=False)
            repeat = min(known.samples - skipped, len(rows))
            digest.update(rows[:repeat].data)
            skipped += repeat
            if repeat and skipped == known.samples and digest.hexdigest() != known.sha256:
                raise ValueError("this input starts like one already counted in the state, but then differs from it")
            if repeat < len(rows):
                digest.update(rows[repeat:].data)
                self._enter(at, rows[repeat:, 0], digest.hexdigest())
                yield [x[repeat:] for x in block]
            block = next(blocks, [])
        if skipped < known.samples:
            raise ValueError(_SHORTER)

    def refuse_counted_padding(self, rows: int) -> None:
        """Raise a ValueError if the current input began with `rows` of padding, and an earlier one with as many zeros.

        That one was counted by a release that kept its padding. It may be this very input, which would count twice.
        """
        if rows and any(not any(entry.head[:rows]) for entry in self.entries[:-1]):
            raise ValueError("an earlier version counted padding as samples: give the files again, with a new state")

    def _recognise(self, blocks: Iterator[list[Array]]) -> tuple[list[Array], int]:
        """Read until it is clear which entry this input has. Gives what was read, and the entry's position."""
        held: list[Array] = []
        for block in blocks:
            held = [np.concatenate(pair) for pair in zip(held, block, strict=False)] if held else block
            start = held[0][:_HEAD].tolist()
            alike = [k for k, entry in enumerate(self.entries) if entry.head[: len(start)] == start[: len(entry.head)]]
            if not alike:
                self.entries.append(Counted())
                return held, len(self.entries) - 1
            if all(len(self.entries[k].head) <= len(start) for k in alike):
                return held, alike[-1]
        if held:
            raise ValueError(_SHORTER)
        return [], 0

    def _enter(self, at: int, samples: Array, sha256: str) -> None:
        """Add `samples` to the entry at position `at`, whose hash then is `sha256`."""
        if at != len(self.entries) - 1:
            raise ValueError("this input has grown since it was counted, but later data is already in the state")
        entry = self.entries[at]
        head = (entry.head + samples[:_HEAD].tolist())[:_HEAD]
        self.entries[at] = Counted(head, entry.samples + samples.size, sha256, float(samples[-1]), entry.span)

    @property
    def earlier_spans(self) -> list[Span | None]:
        """The time that each input before the current one covers, if it has a clock."""
        return [entry.span for entry in self.entries[:-1]]

    @property
    def repeats_a_sample(self) -> bool:
        """Whether the current input starts with the value on which an earlier one ended."""
        return any(entry.last == self.entries[-1].head[0] for entry in self.entries[:-1])

    def paused_after(self) -> int:
        """The samples in the input before the current one; or 0 if their clocks show no pause between the two."""
        earlier, current = self.entries[-2:]
        if (before := earlier.span) and (after := current.span):
            return 0 if abs(after.first - before.last - after.step) < after.step / 2 else earlier.samples
        return earlier.samples

    def enter_span(self, span: Span | None) -> None:
        """Record `span` as the time that the current input covers so far."""
        self.entries[-1] = replace(self.entries[-1], span=span)
