"""NI's TDMS, with the waveform properties of every segment."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from nptdms import TdmsChannel, TdmsFile
from nptdms.log import log_manager
from nptdms.reader import TdmsReader
from nptdms.timestamp import TdmsTimestamp

from .. import units
from ..table import Segment
from .arrays import ArrayTable
from .attributes import as_settings
from .stored import Stored

_EPOCH = -2_082_844_800  # 1904, in seconds from 1970
#: The rows from which properties hold, and those properties.
History = list[tuple[int, dict[str, Any]]]


class _Histories(TdmsReader):
    """npTDMS keeps only the last value of a property. This keeps every change, by the path of its object."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.histories: dict[str, History] = {}
        self.read_metadata()

    def _read_segment_metadata(self, *arguments: Any) -> Any:
        segment, properties = super()._read_segment_metadata(*arguments)
        for path, pairs in (properties or {}).items():
            so_far = self.object_metadata.get(path)
            old = so_far.properties if so_far else {}
            if changed := {key: value for key, value in pairs if key not in old or repr(old[key]) != repr(value)}:
                self.histories.setdefault(path, []).append((so_far.num_values if so_far else 0, changed))
        return segment, properties


def _ends_with_a_segment(path: Path) -> bool:
    """npTDMS passes over a file cut inside a segment's 28-byte lead-in, so follow the lead-ins."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while len(lead_in := file.read(28)) == 28:
            length = int.from_bytes(lead_in[12:20], "big" if lead_in[4] & 64 else "little")
            if file.tell() + length > size:
                return False
            file.seek(length, 1)
    return not lead_in


def _segment(row: int, properties: dict[str, Any], origin: int) -> Segment:
    """`origin` is in whole seconds from 1904, as a time stamp's own are."""
    unit = units.tidy(str(properties.get("wf_xunit_string", ""))) or "s"
    start = float(properties.get("wf_start_offset", 0.0)) * (units.seconds(unit) or 0.0)
    if isinstance(time := properties.get("wf_start_time"), TdmsTimestamp):
        start += time.seconds - origin + time.second_fractions / 2**64
    step = float(properties.get("wf_increment", 0.0))
    preset = step == 1 and (not origin or properties.get("wf_samples") == 0)  # as LabVIEW writes a plain array
    return Segment(row, start, step if step > 0 else None, unit, "wf_increment", preset=preset)


def _clock(history: History) -> tuple[list[Segment], tuple[float, ...]]:
    """The segments and the origins. A property first written after the samples holds from the first of them."""
    now: dict[str, Any] = {}
    for _, changed in reversed(history):
        now |= changed
    origin = getattr(now.get("wf_start_time"), "seconds", 0)
    segments = {0: _segment(0, now, origin)}
    starts = {0: segments[0].start}
    for row, changed in history:
        before, now = _segment(row, now, origin), now | changed
        if (segment := _segment(row, now, origin)) != before:
            if segment.start != before.start:  # otherwise it is only carried over, and says nothing of this row
                starts[row] = segment.start
            segments[row] = replace(segment, start=starts.get(row))
    return list(segments.values()), (float(origin + _EPOCH),) * 2 if origin > 86_400 else ()


def _rescaled(history: History, length: int) -> str | None:
    """A property of unit or scale that changes midway. npTDMS would apply its last value to every sample."""
    seen: set[str] = set()
    for row, changed in history:
        for key in changed:
            if key in seen and 0 < row < length and (key == "unit_string" or key.startswith("NI_Scale[")):
                return f"changes its {key} between segments, at sample {row + 1:,}"
        seen |= set(changed)
    return None


def _pieces(channel: TdmsChannel, *_: Sequence[int] | int) -> Iterator[np.ndarray]:
    return (np.asarray(chunk[:])[:, None] for chunk in channel.data_chunks())


def _add(table: ArrayTable, name: str, channel: TdmsChannel, history: History) -> None:
    if change := _rescaled(history, len(channel)):
        table.leave_out(name, change)
        return
    stored = Stored(name, (len(channel),), partial(_pieces, channel), group=channel.group_name)
    stored.settings = as_settings({key: value for key, value in channel.properties.items() if key[:3] != "wf_"})
    if any(key.startswith("wf_") for key in channel.properties):
        stored.segments, stored.origins = _clock(history)
    table.add(stored)


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    problems: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        problems.append(record.getMessage())
        return False

    log_manager.console_handler.addFilter(collect)  # npTDMS only logs that a file is cut short
    stack.callback(log_manager.console_handler.removeFilter, collect)
    file = stack.enter_context(TdmsFile.open(stack.enter_context(path.open("rb"))))
    if file.file_status.incomplete_final_segment or not _ends_with_a_segment(path):
        raise EOFError(problems[0] if problems else "its last segment is incomplete")
    table.notes += problems
    with path.open("rb") as again:
        histories = _Histories(again).histories
    table.settings[""] += as_settings(file.properties)
    channels = [channel for group in file.groups() for channel in group.channels()]
    names = [channel.name for channel in channels if len(channel)]
    for group in file.groups():
        table.settings[group.name] += as_settings(group.properties)
    for channel in channels:
        name = (
            channel.name if names.count(channel.name) == bool(len(channel)) else f"{channel.group_name}/{channel.name}"
        )
        _add(table, name, channel, histories.get(channel.path, []))
