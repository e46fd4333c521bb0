"""What a recording holds."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._display import Readable, printable, progress_bar
from oscar_lib._files import PathLike

from ..readers.recording import Reading, Recording
from .channels import Request, Source

_PARTS = ("in-phase", "quadrature")
_NO_RATE = "not in the file (give --rate or --time-unit where it is needed)"


@dataclass
class Channel:
    """Count, mean and standard deviation of a channel's finite values."""

    name: str
    rate: float | None
    n: int = 0
    missing: int = 0  #: cells that are empty, text, NaN or infinite
    mean: float | None = None
    std: float | None = None  #: with n in the denominator
    unit: str | None = None
    rate_source: str | None = None  #: where the rate came from

    def add(self, values: Array) -> None:
        good = values[np.isfinite(values)]
        self.missing += values.size - good.size
        if good.size:  # pooled about the means, so a large offset costs no digits
            share, gap = good.size / (self.n + good.size), float(good.mean()) - (self.mean or 0.0)
            parts = math.sqrt(1 - share) * (self.std or 0.0), math.sqrt(share) * float(good.std())
            self.std = math.hypot(*parts, math.sqrt(share * (1 - share)) * gap)
            self.mean, self.n = (self.mean or 0.0) + share * gap, self.n + good.size


@dataclass(frozen=True, repr=False)
class Info(Readable):
    """The channels, without time and index columns; and the sample rate (None if unknown) of the one to be tested."""

    rate: float | None
    channels: list[Channel]
    warnings: list[str]
    rate_source: str | None = None
    chosen: list[str] = field(default_factory=list)  #: what `detect` takes at baseband: in-phase, then quadrature
    question: str | None = None  #: why it stops, if it finds no pair
    left_out: dict[str, str] = field(default_factory=dict)  #: the rest of the file, and why each part is no channel

    def to_dict(self) -> dict[str, Any]:
        """What ``oscar info --json`` prints."""
        return {"format_version": 1, **asdict(self)}

    def __str__(self) -> str:
        rows = [("channel", "unit", "samples", "mean", "std", "")]
        for c in self.channels:
            mean, std = ("-", "-") if c.mean is None else (f"{c.mean:.10g}", f"{c.std:.6g}")
            remarks = [f"{c.missing:,} missing"] if c.missing else []
            remarks += [f"{c.rate:,.10g} Hz" if c.rate else "rate unknown"] if c.rate != self.rate else []
            rows.append((printable(c.name), printable(c.unit or "-"), f"{c.n:,}", mean, std, ", ".join(remarks)))
        names, units = (max(len(row[k]) for row in rows) for k in (0, 1))
        table = (f"{a:<{names}}  {b:<{units}}  {c:>12}  {d:>17}  {e:>12}  {f}".rstrip() for a, b, c, d, e, f in rows)
        rate = f"{self.rate:,.10g} Hz, from {self.rate_source}" if self.rate else _NO_RATE
        parts = ", ".join(f"{name!r} as {part}" for name, part in zip(self.chosen, _PARTS, strict=False))
        below = [f"At baseband, detect takes {parts}"] if self.chosen else []
        if self.question:
            below.append(f"{'Without --noise-var it' if self.chosen else 'detect'} would stop: {self.question}")
        below += [f"Left out: {name} {reason}" for name, reason in self.left_out.items()]
        return "\n".join([printable(f"Sample rate: {rate}"), *table, *map(printable, below)])


def _default_choice(recording: Recording) -> tuple[list[int], str | None]:
    """What `detect` takes at baseband; and why it stops, if it finds no pair or no channel at all."""
    question = None
    for pair in (True, False):
        try:
            positions = Source(recording, Request("baseband", None, pair)).signal.positions
            return [recording.channels[k] for k in positions], question
        except ValueError as error:
            question = question or str(error)
    return [], question


def _alike(recording: Recording) -> list[list[int]]:
    """The channels, in sets that can be read together. Text can be read only once."""
    sets: dict[object, list[int]] = {}
    for k in recording.channels:
        column = recording.table.columns[k]
        sets.setdefault(column.length and (column.length, recording.timing(k).axis), []).append(k)
    return list(sets.values())


def info(
    path: PathLike,
    *,
    rate: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    time_unit: str | None = None,
    allow_gaps: bool = False,
) -> Info:
    """Read a whole recording and summarise it. The options are those of `detect`."""
    with (
        Reading(rate, delimiter, decimal, skip_rows, time_unit, allow_gaps).open(path) as recording,
        progress_bar(1.0, "file") as bar,
    ):
        chosen, question = _default_choice(recording)
        channels, warnings = {}, []
        for k in recording.channels:
            column, timing = recording.table.columns[k], recording.timing(k)
            channels[k] = Channel(column.name, timing.rate, unit=column.unit or None, rate_source=timing.source)
        for together in _alike(recording):
            for block in recording.read((), together):
                for k, values in zip(together, block, strict=True):
                    channels[k].add(values)
                bar.update(recording.table.fraction - bar.n)
            warnings += recording.warnings
        warnings += [recording.table.shortfall] if recording.table.shortfall else []
        first, names = channels[(chosen or recording.channels)[0]], [recording.name(k) for k in chosen]
        warnings = list(dict.fromkeys(warnings))
        return Info(
            first.rate, list(channels.values()), warnings, first.rate_source, names, question, recording.left_out
        )
