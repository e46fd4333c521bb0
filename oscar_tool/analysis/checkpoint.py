"""The state file, from which a run goes on: what it holds, and how it is read and written."""

import hashlib
import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from oscar_lib._files import PathLike, atomic, check_target
from oscar_lib._version import __version__
from oscar_methods.spectrum import Spectrum

from ..readers.time_spans import Span
from .joins import Origins
from .ledger import Counted
from .lock import locked
from .settings import Settings

FORMAT = "oscar-sprt state"
FORMAT_VERSION = 4
_SAVE_EVERY = 1.0  # seconds; chosen so that saving costs little, and so does a kill


@dataclass(frozen=True)
class Signal:
    """The channels that a run is made of. Every later input must be the same, or be converted to it."""

    channels: list[str]  #: their names
    positions: list[int]  #: of those among the file's channels; the next file may come without a header
    rate: float | None  #: Hz, if it is known
    rate_source: str | None = None  #: where that rate came from
    unit: str = ""  #: of the samples; empty if the file names none
    counts: Sequence[float] | None = None  #: in a run begun on packed counts, the scale and offset not applied
    read_by: str = ""  #: an earlier release that read the run's files, until one has been compared with today's reading


@dataclass(frozen=True)
class State:
    """All that is needed to go on with a run."""

    settings: Settings
    thresholds: tuple[float, float]  #: (log B, log A), so that a calibration is not repeated
    signal: Signal
    inputs: list[Counted]  #: the entries of the `Ledger`
    chain: dict[str, Any]  #: as `Pipeline.state` gives it
    asked: float | str | None = None  #: ``--signal`` as it was given; unknown before format 4
    origins: Origins = field(default_factory=Origins)

    def check_settings(self, settings: Settings) -> None:
        """Raise a ValueError that names each of `settings` that differs from those of the stored run."""
        was = asdict(self.settings)
        now = asdict(settings)
        if changed := [f"{key} was {was[key]}, is {now[key]}" for key in now if now[key] != was[key]]:
            remedy = "to change them, give all the files again with a new state"
            raise ValueError("the state was made with other settings: " + "; ".join([*changed, remedy]))


def _digest(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _from_version_1(body: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew no units, and gave a span as two numbers from an unrecorded origin."""
    signal = {key: body.pop(key) for key in ("channels", "positions", "rate")}
    signal |= {"rate_source": "the state" if signal["rate"] else None, "read_by": "0.1.0"}
    for entry in body["inputs"]:
        if "span" in entry:
            first, last = entry["span"]
            entry["span"] = {"first": first, "last": last, "step": (last - first) / max(entry["samples"] - 1, 1)}
    return body | {"signal": signal}


def _from_version_2(body: dict[str, Any]) -> dict[str, Any]:
    """Version 2 kept the spectrum only octave by octave. That stays as it is, and a finer one starts beside it."""
    chain = body["chain"]
    chain["octaves"] = chain.pop("balance")["sums"]
    chain["spectrum"] = Spectrum().state()
    return body


def _typed(body: dict[str, Any]) -> State:
    """The state that these JSON values describe. A setting that the file lacks takes its default."""
    inputs = []
    for entry in body["inputs"]:
        span = Span(**entry["span"]) if entry.get("span") else None
        inputs.append(Counted(**entry | {"span": span}))
    log_b, log_a = body["thresholds"]
    signal = {"read_by": "0.2.0"} | body["signal"]  # only that version's states lack the entry
    signal.pop("migrated", None)
    settings = Settings(**body["settings"])
    asked = body.get("asked", settings.signal)  # older formats have it only in the unit of the samples
    origins = Origins(**body.get("origins", {}))
    return State(settings, (log_b, log_a), Signal(**signal), inputs, body["chain"], asked, origins)


def encode(state: State) -> bytes:
    """The content of a state file: `state` as one line of JSON, with its format and a checksum."""
    body = asdict(replace(state, chain={})) | {"chain": state.chain}  # asdict would copy the chain, number by number
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__, "sha256": _digest(body)}
    return (json.dumps(header | body, allow_nan=False) + "\n").encode()


def decode(content: bytes, path: Path) -> State:
    """Read a state file of this or any earlier format.

    Parameters
    ----------
    content
        The file's bytes.
    path
        Its name, for error messages.

    Returns
    -------
    State
        In today's format.
    """
    try:
        body = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"state file {path} is damaged or not JSON: {error}") from None
    if not isinstance(body, dict) or body.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a state file of oscar-sprt")
    if (version := body.pop("format_version", None)) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"state file {path} has format version {version}; this release reads 1 to {FORMAT_VERSION}")
    writer = body.pop("version", None)
    if body.pop("sha256", None) != _digest(body):
        raise ValueError(f"state file {path} is damaged: its checksum does not match")
    try:
        if version == 1:
            body = _from_version_1(body)
        if version == 2:
            body = _from_version_2(body)
        return _typed(body)
    except (KeyError, TypeError) as error:
        raise ValueError(f"state file {path}, from version {writer}, has entries unknown here: {error}") from None


class Store:
    """A state file that no other process is using. `open_store` makes one.

    Without a path, it only carries a run from one file to the next.

    Attributes
    ----------
    saved : State or None
        The state before the file that is being read, or None if that is the run's first.
    warnings : list of str
        About the state file itself.
    """

    def __init__(self, path: Path | None = None, warnings: Sequence[str] = ()) -> None:
        self._path = path
        self.warnings = list(warnings)
        self._written = self._original = path.read_bytes() if path and path.exists() else None
        self.saved = self._latest = decode(self._original, path) if path and self._original is not None else None
        self._unsaved: State | None = None
        self._due = time.monotonic() + _SAVE_EVERY

    def keep(self, state: State) -> None:
        """Take a consistent `state`. It is written now if the last write was a second ago, and otherwise by `flush`."""
        self._unsaved = self._latest = state
        if time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        """Write the last state kept, unless that has been done."""
        if self._unsaved and self._path:
            self._write(encode(self._unsaved))
        self._unsaved = None
        self._due = time.monotonic() + _SAVE_EVERY

    def commit(self) -> None:
        """Take the last state kept as the one from which the next file goes on."""
        self.flush()
        self.saved = self._latest
        self._original = self._written

    def roll_back(self) -> None:
        """Leave the file as it was found or last committed, to the byte."""
        self._unsaved = None
        if self._original is not None:
            self._write(self._original)
        elif self._path:
            self._path.unlink(missing_ok=True)

    def _write(self, content: bytes) -> None:
        assert self._path
        self._written = content
        with atomic(self._path) as draft:
            draft.write_bytes(content)


@contextmanager
def open_store(path: PathLike) -> Iterator[Store]:
    """Lock and read a state file. However the block ends, the last state kept is written.

    Parameters
    ----------
    path
        The state file. It need not exist yet.

    Yields
    ------
    Store
        For the length of the block.
    """
    with locked(path) as warnings:
        store = Store(check_target(path), warnings)
        try:
            yield store
        finally:
            store.flush()
