"""NI's TDMS, with the waveform properties and the scales of every segment."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from nptdms import TdmsChannel, TdmsFile
from nptdms.log import log_manager
from nptdms.reader import TdmsReader
from nptdms.scaling import get_scaling
from nptdms.timestamp import TdmsTimestamp

from .. import units
from ..table import KeyValues, Segment, Stake
from .arrays import ArrayTable
from .attributes import as_settings
from .stored import Stored

_EPOCH = -2_082_844_800  # 1904, from which TDMS counts, in seconds from 1970
_SCALE_KEYS = ("NI_Scale[", "NI_Scaling_Status", "NI_Number_Of_Scales")

Properties = Mapping[str, Any]
#: Each change of properties, after the row of a channel from which it holds.
History = list[tuple[int, dict[str, Any]]]


class _Histories(TdmsReader):
    """npTDMS keeps only the last value of a property. This keeps every change that bears on a channel."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        #: By the path of a channel, and that of the channel, group or file whose properties changed.
        self.histories: defaultdict[tuple[str, str], History] = defaultdict(list)
        self.end = 0  #: the byte at which the last segment ends
        self.read_metadata()

    def _read_segment_metadata(self, *arguments: Any) -> Any:
        segment, properties = super()._read_segment_metadata(*arguments)
        self.end = segment.next_segment_pos
        for path, pairs in (properties or {}).items():
            so_far = self.object_metadata.get(path)
            old = so_far.properties if so_far else {}
            changed = {key: value for key, value in pairs if key not in old or repr(old[key]) != repr(value)}
            if changed:
                self.histories[path, path].append((so_far.num_values if so_far else 0, changed))
            is_channel = "'/'" in path
            if not is_channel and any(map(_bears_on_values, changed)):  # these hold for the channels within
                for inner, about in self.object_metadata.items():
                    if about.num_values and inner.startswith(path.rstrip("/") + "/"):
                        history = self.histories.setdefault((inner, path), [(0, dict(old))])
                        history.append((about.num_values, changed))
        return segment, properties


def describe(table: ArrayTable, path: Path, stack: ExitStack) -> None:
    """Describe a TDMS file, as the package's docstring lays down."""

    def note(record: logging.LogRecord) -> bool:
        if not record.getMessage().startswith("Unsupported scale"):  # `scales` says that, of its channel
            table.note(record.getMessage())
        return False

    # npTDMS only logs what it finds wrong, and does some of that while it reads the samples.
    log_manager.console_handler.addFilter(note)
    stack.callback(log_manager.console_handler.removeFilter, note)
    file = stack.enter_context(TdmsFile.open(stack.enter_context(path.open("rb"))))
    with path.open("rb") as again:
        reader = _Histories(again)
    # npTDMS passes over a last segment that is cut before its samples begin.
    if file.file_status.incomplete_final_segment or reader.end < path.stat().st_size:
        logged = (omission.text for omission in table.omissions)
        raise EOFError(next(logged, "its last segment is incomplete"))
    table.settings[""] += _settings(file.properties)
    uses = Counter(channel.name for group in file.groups() for channel in group.channels() if len(channel))
    for group in file.groups():
        table.settings[group.name] += _settings(group.properties)
        for channel in group.channels():
            others = uses[channel.name] - 1 if len(channel) else uses[channel.name]
            name = f"{group.name}/{channel.name}" if others else channel.name
            owners = {channel.path: channel.properties, group.path: group.properties, "/": file.properties}
            scopes = [(properties, reader.histories[channel.path, owner]) for owner, properties in owners.items()]
            _add_channel(table, name, channel, scopes)


def _settings(properties: Properties) -> KeyValues:
    """Without NI's scales, which npTDMS applies."""
    return as_settings({key: value for key, value in properties.items() if not key.startswith(_SCALE_KEYS)})


def _bears_on_values(key: str) -> bool:
    return key == "unit_string" or key.startswith(_SCALE_KEYS)


def _add_channel(table: ArrayTable, name: str, channel: TdmsChannel, scopes: list[tuple[Properties, History]]) -> None:
    """`scopes` has the last properties and the history of the channel, of its group and of the file."""
    for keys in (("unit_string",), _SCALE_KEYS):
        # The nearest scope that has such properties is the one that counts.
        history = next((history for last, history in scopes if any(key.startswith(keys) for key in last)), [])
        if not _check_constant(table, name, history, keys, len(channel)):
            return
    kind = _unsupported_scale([last for last, _ in scopes])
    if kind and channel.scaler_data_types:  # DAQmx data have no values at all without their scale
        table.leave_out(name, f"has a scale of the type {kind}, which npTDMS cannot apply")
        return
    stored = Stored(name, (len(channel),), partial(_pieces, channel), group=channel.group_name)
    stored.settings = [(key, value) for key, value in _settings(channel.properties) if not key.startswith("wf_")]
    stored.settings += [(f"scale of the type {kind}", kind)] if kind else []
    if any(key.startswith("wf_") for key in channel.properties):
        stored.segments, stored.origins = _clock(scopes[0][1])
    table.add(stored)


def _check_constant(table: ArrayTable, name: str, history: History, keys: tuple[str, ...], length: int) -> bool:
    """Whether a channel can be read. npTDMS would apply the last value of each of these `keys` to every sample."""
    seen: set[str] = set()
    for row, changed in history:
        midway = [key for key in changed if key.startswith(keys) and 0 < row < length]
        if again := [key for key in midway if key in seen]:
            table.leave_out(name, f"changes its {again[0]} between segments, at sample {row + 1:,}")
            return False
        if midway and keys is _SCALE_KEYS:
            text = f"the scale of {name!r} is first given at sample {row + 1:,}, and is applied to the earlier ones too"
            table.pass_over(text, Stake.SAMPLES, name)
        seen |= set(changed)
    return True


def _unsupported_scale(scopes: list[Properties]) -> str | None:
    """The types in the nearest scale, if it has yet to be applied and npTDMS cannot do that."""
    for properties in scopes:
        kinds = [str(value) for key, value in properties.items() if key.endswith("]_Scale_Type")]
        if kinds and properties.get("NI_Scaling_Status") != "scaled" and properties.get("NI_Number_Of_Scales") != 0:
            return None if get_scaling(properties, {}, {}) else " or ".join(kinds)
    return None


def _pieces(channel: TdmsChannel, channels: Sequence[int], step: int) -> Iterator[np.ndarray]:
    return (np.asarray(chunk[:])[:, None] for chunk in channel.data_chunks())


def _segment(row: int, properties: Properties, origin: int) -> Segment:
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
        before = _segment(row, now, origin)
        now = now | changed
        segment = _segment(row, now, origin)
        if segment != before:
            if segment.start != before.start:  # otherwise it is only carried over, and says nothing of this row
                starts[row] = segment.start
            segments[row] = replace(segment, start=starts.get(row))
    is_dated = origin > 86_400  # a start on the first day of 1904 is a time without a date
    return list(segments.values()), (float(origin + _EPOCH),) * 2 if is_dated else ()
