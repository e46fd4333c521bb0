"""Whether a recording can continue a stored run, which version 0.1.0 may have read in another way."""

from dataclasses import replace
from typing import NoReturn

from ..readers import units
from ..readers.recording import Recording
from ..readers.table import Column
from .checkpoint import Signal

MISREAD = (
    "; it was made by version 0.1.0, which may have misread files like this one. "
    "Two readings are not mixed: give the run's files again, with a new state"
)


def continued(before: Signal, now: Signal, recording: Recording, tested: list[int], strict: bool) -> Signal:
    """The run's signal once this recording has joined it. `strict` says that a reference's phase rests on the rate."""

    def refuse(change: str) -> NoReturn:
        raise ValueError(f"the state was made with other settings: {change}{MISREAD if before.migrated else ''}")

    step = recording.timing(tested[0]).step
    polled = step and step.uneven and not strict and not recording.reading.rate
    if now.rate and before.rate and abs(now.rate / before.rate - 1) > (0.2 if polled else 1e-3):
        refuse(f"rate was {before.rate:g}, is {now.rate:g}")
    if now.channels != before.channels and not _renamed(before, now, recording):
        refuse(f"channels were {before.channels}, are {now.channels}")
    columns = [recording.table.columns[k] for k in tested]
    counts = before.counts
    if before.migrated:
        if change := _read_otherwise(columns, strict):
            refuse(change)
        counts = None if (packing := (columns[0].scale, columns[0].offset)) == (1, 0) else packing
    if counts:
        recording.table.note(
            "the run was begun on unscaled counts and goes on in them: any --noise-var refers to counts"
        )
    signal = replace(now, unit=before.unit or now.unit, counts=counts)
    return replace(signal, rate=before.rate, rate_source=before.rate_source) if before.rate else signal


def _renamed(before: Signal, now: Signal, recording: Recording) -> bool:
    """Whether the channels are the run's under other names, as in a file without a header."""
    present = {column.name for column in recording.table.columns} | set(recording.table.left_out)
    # Version 0.1.0 took a series' heading for a sample, and did not know the columns of a pandas table.
    misread = (before.channels, now.channels) == (["column1"], ["0"]) or "/table/" in "".join(before.channels)
    return (
        now.positions == before.positions and not present & set(before.channels) and not (before.migrated and misread)
    )


def _read_otherwise(columns: list[Column], strict: bool) -> str | None:
    """Version 0.1.0 applied no scale and converted no unit.

    One scale for all channels did no harm; nor did an offset, where a correlator takes it out.
    """
    first = columns[0]
    for column in columns:
        if (column.offset and not strict) or column.scale != first.scale:
            return f"{column.name!r} holds packed counts, which were not scaled"
        if column.unit and first.unit and units.factor(column.unit, first.unit) not in (1, None):
            return f"{column.name!r} is in {column.unit}, which was not converted to {first.unit}"
    return None
