"""Whether a recording can continue a stored run, whose files an earlier release may have read in another way."""

import re
from dataclasses import replace
from typing import NoReturn

from ..readers import labels, units
from ..readers.recording import Recording
from ..readers.table import Column
from ..readers.timing import POLLED_SLACK
from .checkpoint import Signal

#: The labels in which version 0.2.0 saw a unit: "X (mV)", "X/mV" and "x_mV", but not "X (fF)" or "X_volts".
_UNIT_SEEN_BY_0_2_0 = re.compile(r".*[\[(](?![^\])]*F)[^\[\]()]+[\])]|.+[_ ,/](.?(V|Hz)(rms)?|[fpnuµμm][Amv])")


def misreading(before: Signal | None) -> str:
    """What to add to a refusal if an earlier release read the files of the run `before`; otherwise nothing."""
    if not before or not before.read_by:
        return ""
    return (
        f"; it was made by version {before.read_by}, which may have misread files like this one. "
        "Two readings are not mixed: give the run's files again, with a new state"
    )


def continued(before: Signal, now: Signal, recording: Recording, tested: list[int], strict: bool) -> Signal:
    """Join a recording to a run, or raise a ValueError that says why it does not fit.

    Parameters
    ----------
    before, now : Signal
        That of the run so far, and that of the recording.
    recording : Recording
    tested : list of int
        Its channels that are tested.
    strict : bool
        Whether a reference's phase rests on the sample rate.

    Returns
    -------
    Signal
        That of the run from here on. It keeps the run's unit and rate.
    """

    def refuse(change: str) -> NoReturn:
        raise ValueError(f"the state was made with other settings: {change}{misreading(before)}")

    step = recording.timing(tested[0]).step
    is_polled = step and step.uneven and not strict and not recording.reading.rate
    if now.rate and before.rate and abs(now.rate / before.rate - 1) > (POLLED_SLACK if is_polled else 1e-3):
        refuse(f"rate was {before.rate:g}, is {now.rate:g}")
    if now.channels != before.channels and not _renamed(before, now, recording):
        refuse(f"channels were {before.channels}, are {now.channels}")
    columns = [recording.table.columns[k] for k in tested]
    counts = before.counts
    if before.read_by == "0.1.0":
        if change := _misread_by_0_1_0(columns, strict):
            refuse(change)
        packing = (columns[0].scale, columns[0].offset)
        counts = None if packing == (1, 0) else packing
    if before.read_by and (change := _misread_by_0_2_0(before, recording, tested)):
        refuse(change)
    if counts:
        recording.table.note(
            "the run was begun on unscaled counts and goes on in them: any --noise-var refers to counts"
        )
    signal = replace(now, unit=before.unit or now.unit, counts=counts)
    return replace(signal, rate=before.rate, rate_source=before.rate_source) if before.rate else signal


def _renamed(before: Signal, now: Signal, recording: Recording) -> bool:
    """Whether the channels are the run's under other names, as in a file without a header."""
    # Version 0.1.0 took a series' heading for a sample, and did not know the columns of a pandas table.
    was_misread = (before.channels, now.channels) == (["column1"], ["0"]) or "/table/" in "".join(before.channels)
    if before.read_by == "0.1.0" and was_misread:
        return False
    present = {column.name for column in recording.table.columns} | set(recording.table.left_out)
    return now.positions == before.positions and not any(
        old != new and old in present for old, new in zip(before.channels, now.channels, strict=True)
    )


def _needs_converting(column: Column, to: str) -> bool:
    return bool(column.unit and to) and units.factor(column.unit, to) not in (1, None)


def _misread_by_0_1_0(columns: list[Column], strict: bool) -> str | None:
    """That version applied no scale and converted no unit.

    One scale for all channels did no harm; nor did an offset, where a correlator takes it out.
    """
    first = columns[0]
    for column in columns:
        if (column.offset and not strict) or column.scale != first.scale:
            return f"{column.name!r} holds packed counts, which were not scaled"
        if _needs_converting(column, first.unit):
            return f"{column.name!r} is in {column.unit}, which was not converted to {first.unit}"
    return None


def _misread_by_0_2_0(before: Signal, recording: Recording, tested: list[int]) -> str | None:
    """That version missed some ways to give a unit. The state shows which unit it saw for the in-phase channel."""
    table = recording.table
    first, *others = (table.columns[k] for k in tested)
    for column in (first, *others):
        if column.name in table.misread_before:
            return f"{column.name!r} {table.misread_before[column.name]}"
    for column in others:
        label_was_missed = labels.parse(column.title).unit and not _UNIT_SEEN_BY_0_2_0.fullmatch(column.title)
        if _needs_converting(column, first.unit) and (before.unit != first.unit or label_was_missed):
            return f"{column.name!r} is in {column.unit}, which was not converted to {first.unit}"
    if _needs_converting(first, before.unit) and any(table.columns[k].unit == before.unit for k in recording.channels):
        return f"{first.name!r} is in {first.unit}, but was given another channel's {before.unit}"
    axis = recording.timing(tested[0]).axis
    if before.read_by == "0.2.0" and axis is not None and re.search(r"(UTC|GMT)[+-]0*[1-9]", table.columns[axis].unit):
        return f"the time zone of {recording.name(axis)!r} was given the wrong sign"
    return None
