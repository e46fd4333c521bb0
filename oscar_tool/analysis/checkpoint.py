"""The state file: its content, its lock, and the ledger that keeps any sample from being counted twice."""

import hashlib
import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._files import PathLike, atomic, check_target
from oscar_lib._version import __version__

from ..readers.spans import Span
from .lock import locked
from .settings import Settings

FORMAT, FORMAT_VERSION = "oscar-sprt state", 2
_HEAD = 64  # samples by which an input is recognised
_SAVE_EVERY = 1.0  # seconds


@dataclass(frozen=True)
class Counted:
    """One input, as far as it has been counted."""

    head: list[float] = field(default_factory=list)  #: its first samples
    samples: int = 0
    sha256: str = ""  #: of all of them
    last: float = 0.0  #: the last of them
    span: Span | None = None  #: the time that they cover, if the input has a clock


@dataclass(frozen=True)
class Signal:
    """What a run is made of. Every later input must be the same, or be converted to it."""

    channels: list[str]
    positions: list[int]  #: of those among the file's channels; the next file may come without a header
    rate: float | None
    rate_source: str | None = None
    unit: str = ""
    counts: Sequence[float] | None = None  #: in a run begun on packed counts, the scale and offset not applied
    migrated: bool = False  #: read by version 0.1.0, and not yet compared with a file as it is read now


@dataclass(frozen=True)
class State:
    """All that is needed to go on with a run."""

    settings: Settings
    thresholds: tuple[float, float]
    signal: Signal
    inputs: list[Counted]
    chain: dict[str, Any]  #: as `Pipeline.state` gives it

    def check_settings(self, settings: Settings) -> None:
        was, now = asdict(self.settings), asdict(settings)
        if changed := [f"{key} was {was[key]}, is {now[key]}" for key in now if now[key] != was[key]]:
            raise ValueError("the state was made with other settings: " + "; ".join(changed))


def _digest(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _from_version_1(body: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew no units, and gave a span as two numbers from an unrecorded origin."""
    signal = {key: body.pop(key) for key in ("channels", "positions", "rate")}
    signal |= {"rate_source": signal["rate"] and "the state", "migrated": True}
    for entry in body["inputs"]:
        if "span" in entry:
            first, last = entry["span"]
            entry["span"] = {"first": first, "last": last, "step": (last - first) / max(entry["samples"] - 1, 1)}
    return body | {"signal": signal}


def _typed(body: dict[str, Any]) -> State:
    """A setting that the file lacks takes its default."""
    inputs = [Counted(**entry | {"span": entry.get("span") and Span(**entry["span"])}) for entry in body["inputs"]]
    log_b, log_a = body["thresholds"]
    return State(Settings(**body["settings"]), (log_b, log_a), Signal(**body["signal"]), inputs, body["chain"])


def encode(state: State) -> bytes:
    body = asdict(replace(state, chain={})) | {"chain": state.chain}  # asdict would copy the chain, number by number
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__, "sha256": _digest(body)}
    return (json.dumps(header | body, allow_nan=False) + "\n").encode()


def decode(content: bytes, path: Path) -> State:
    try:
        body = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"state file {path} is damaged or not JSON: {error}") from None
    if not isinstance(body, dict) or body.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a state file of oscar-sprt")
    if (version := body.pop("format_version", None)) not in (1, FORMAT_VERSION):
        raise ValueError(f"state file {path} has format version {version}; this release reads 1 to {FORMAT_VERSION}")
    writer = body.pop("version", None)
    if body.pop("sha256", None) != _digest(body):
        raise ValueError(f"state file {path} is damaged: its checksum does not match")
    try:
        return _typed(_from_version_1(body) if version == 1 else body)
    except (KeyError, TypeError) as error:
        raise ValueError(f"state file {path}, from version {writer}, has entries unknown here: {error}") from None


class Store:
    """A state file that no other process is using. Made by `open_store`."""

    def __init__(self, path: Path) -> None:
        self._path, self._original = path, path.read_bytes() if path.exists() else None
        self.saved = None if self._original is None else decode(self._original, path)  #: as it was found
        self._unsaved: State | None = None
        self._due = time.monotonic() + _SAVE_EVERY

    def keep(self, state: State, at_once: bool) -> None:
        """Take a consistent state, and write it at once or within a second."""
        self._unsaved = state
        if at_once or time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved:
            self._write(encode(self._unsaved))
        self._unsaved, self._due = None, time.monotonic() + _SAVE_EVERY

    def roll_back(self) -> None:
        """Leave the file as it was found, to the byte."""
        self._unsaved = None
        if self._original is None:
            self._path.unlink(missing_ok=True)
        else:
            self._write(self._original)

    def _write(self, content: bytes) -> None:
        with atomic(self._path) as draft:
            draft.write_bytes(content)


@contextmanager
def open_store(path: PathLike) -> Iterator[Store]:
    """Lock and read a state file. However the block ends, the last state kept is written."""
    with locked(path):
        store = Store(check_target(path))
        try:
            yield store
        finally:
            store.flush()


class Ledger:
    """The inputs counted so far, known by their samples and not by their names.

    An input that starts like an earlier one is skipped as far as that one was read, and must match
    it that far. So a file can be given again, be resumed, or have grown.
    """

    def __init__(self, entries: Sequence[Counted]) -> None:
        self.entries = list(entries)  #: whenever `fresh` gives a block, the last of these is its input

    def fresh(self, blocks: Iterator[list[Array]], channels: int) -> Iterator[list[Array]]:
        """The part of `blocks` not yet counted. Each block is entered just before it is handed on."""
        block, at = self._recognise(blocks)
        known = self.entries[at] if block else Counted()
        digest, skipped = hashlib.sha256(), 0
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
            raise ValueError("this input starts like one already counted in the state, but is shorter")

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
            raise ValueError("this input starts like one already counted in the state, but is shorter")
        return [], 0

    def _enter(self, at: int, samples: Array, sha256: str) -> None:
        if at != len(self.entries) - 1:
            raise ValueError("this input has grown since it was counted, but later data is already in the state")
        entry = self.entries[at]
        head = (entry.head + samples[:_HEAD].tolist())[:_HEAD]
        self.entries[at] = Counted(head, entry.samples + samples.size, sha256, float(samples[-1]), entry.span)

    @property
    def earlier_spans(self) -> list[Span | None]:
        return [entry.span for entry in self.entries[:-1]]

    @property
    def repeats_a_sample(self) -> bool:
        """Whether the current input starts with the value on which an earlier one ended."""
        return any(entry.last == self.entries[-1].head[0] for entry in self.entries[:-1])

    def enter_span(self, span: Span | None) -> None:
        self.entries[-1] = replace(self.entries[-1], span=span)
