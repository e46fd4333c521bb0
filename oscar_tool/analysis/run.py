"""One recording on its way through the pipeline, with its control and its checkpoints."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from oscar_lib._checks import Array

from ..physical_options import PhysicalOptions
from ..readers.recording import PathOrArrays, Reading, is_path
from ..readers.table import Stake
from .channels import Request, Source
from .checkpoint import State, Store
from .control import Control, named_as_control
from .joins import Origins
from .ledger import Ledger
from .pipeline import Pipeline
from .settings import Settings


@dataclass(frozen=True)
class Inputs:
    """What to read, and how. The fields are the options of `oscar_tool.detect`."""

    path: PathOrArrays
    reading: Reading
    channel: str | int | None = None
    quadrature: str | int | None = None
    control: PathOrArrays | None = None
    #: A pilot is read only for its noise. So it is read to its end even if it is a stream, and may have one channel.
    is_pilot: bool = False
    confirm: bool = False

    @property
    def name(self) -> str:
        """Of the recording, for messages."""
        if not is_path(self.path):
            return "the arrays"
        return "standard input" if self.path == "-" else str(self.path)

    def request(self, settings: Settings) -> Request:
        """The channels that a test with these `settings` needs from the recording."""
        request = Request.of(settings, self.channel, self.quadrature)
        if self.control is None:
            return request
        if self.quadrature is not None or settings.any_phase:
            raise ValueError(
                "--control stands in for the quadrature channel, so it goes without --quadrature or --any-phase"
            )
        if settings.statistic().channels == 1:
            raise ValueError("--control gives the noise level, so it goes without --noise-var")
        return replace(request, pair=False, has_control=True)


@dataclass
class Run:
    """Feeds a recording to the pipeline. `open_run` makes one."""

    source: Source
    pipeline: Pipeline
    control: Control | None
    remarks: list[str]  #: warnings that were known before the first sample, such as a unit that had to be guessed
    inputs: Inputs
    stated: PhysicalOptions
    origins: Origins

    def to_the_end(self) -> None:
        """Feed the pipeline the whole of a file, or a stream up to the decision and any confirmation."""
        for block in self.source:
            self.pipeline.update(self._paired(block))
            if self._is_over:
                break
        self._finish()

    def with_checkpoints(self, store: Store) -> None:
        """Feed the pipeline what it has not had yet, keeping `store` at a consistent point whatever happens."""
        source = self.source
        pipeline = self.pipeline
        ledger = Ledger(store.saved.inputs if store.saved else [])
        source.before_waiting(store.flush)  # a stream cannot be read again, and may be silent for long
        try:
            for block in ledger.fresh(iter(source), len(source.signal.channels)):
                ledger.refuse_counted_padding(source.padding_before)
                ledger.enter_span(source.span_after(ledger.earlier_spans, ledger.repeats_a_sample))
                begins_a_later_file = len(ledger.entries) > 1 and ledger.entries[-1].samples == block[0].size
                paired = self._paired(block)
                if begins_a_later_file:
                    self.origins = self.origins.followed_by(self.inputs.name, pipeline.diagnose(self.names).warnings)
                    pipeline.after_pause(ledger.paused_after(), paired)
                pipeline.update(paired)
                if self.control and self._lacks_control:  # the ledger has counted samples that were not tested
                    raise ValueError(self.control.shortfall)
                if source.varies:
                    store.keep(self._state(ledger))
                if self._is_over:
                    break
            self._finish()
        except ValueError:
            if not source.live:  # nothing of a faulty file is kept
                store.roll_back()
            raise
        store.commit()

    @property
    def names(self) -> list[str]:
        """Of the tested channels."""
        names = list(self.source.signal.channels)
        if self.control:
            names.append(f"{self.control.name} of the control")
        return names

    @property
    def reading_warnings(self) -> list[str]:
        """Those that come from reading the files, and not from the samples in them."""
        warnings = [*self.source.warnings, *self.remarks]
        if self.control:
            warnings += self.control.warnings
            if self._lacks_control and not self.inputs.is_pilot:
                warnings.append(self.control.shortfall)
        return warnings

    @property
    def _lacks_control(self) -> bool:
        return bool(self.control and self.control.ran_out and not self.pipeline.stream.is_over)

    @property
    def _is_over(self) -> bool:
        if not self.source.live or self.inputs.is_pilot:
            return False
        is_settled = self.pipeline.stream.is_over and not (self.inputs.confirm and self.pipeline.is_provisional)
        return is_settled or bool(self.control and self.control.ran_out)

    def _paired(self, block: list[Array]) -> list[Array]:
        return self.control.beside(block[0]) if self.control else block

    def _finish(self) -> None:
        self.source.finish()
        if self.control:
            self.control.finish()

    def _state(self, ledger: Ledger) -> State:
        chain = self.pipeline.state()
        if self.control:
            chain["control"] = dict(self.control.used)
        test = self.pipeline.stream.test
        settings = self.pipeline.settings
        asked = self.stated.as_given(settings)["signal"]
        thresholds = test.log_b, test.log_a
        return State(settings, thresholds, self.source.signal, list(ledger.entries), chain, asked, self.origins)


@contextmanager
def open_run(inputs: Inputs, stated: PhysicalOptions, draft: Settings, saved: State | None = None) -> Iterator[Run]:
    """Open a recording and any control, and build the pipeline for them.

    Parameters
    ----------
    inputs
        What to read.
    stated, draft
        The user's options. The settings are completed with the recording's rate and unit.
    saved
        The stored run to go on with. Its rate and unit then count, so that every file is tested for the same spin.

    Yields
    ------
    Run
        Before its first block. The files are closed when the ``with`` block ends.
    """
    request = inputs.request(draft)
    has_control = inputs.control is not None
    if saved:
        saved.check_settings(stated.complete(draft, saved.signal.rate, saved.signal.unit))
        if ("control" in saved.chain) != has_control:
            raise ValueError(f"the state was made with other settings: {'no' if has_control else 'with'} --control")
    with ExitStack() as stack:
        recording = stack.enter_context(inputs.reading.open(inputs.path))
        is_alone = inputs.is_pilot and request.pair and len(recording.channels) == 1
        source = Source(
            recording, replace(request, pair=False) if is_alone else request, saved.signal if saved else None
        )
        if stated.unit:  # the scale of the samples then matters, even with one channel or with matched gains
            recording.harmless.discard(Stake.UNITS)
        signal = source.signal
        settings = saved.settings if saved else stated.complete(draft, signal.rate, signal.unit)
        pipeline = _pipeline(settings, signal.rate, saved, inputs)
        control = None
        if inputs.control is not None:
            with named_as_control():
                used = saved.chain["control"] if saved else {}
                other = stack.enter_context(inputs.reading.open(inputs.control))
                control = Control(other, replace(request, control_of=signal.channels[0]), signal, used)
        remarks = stated.guesses(settings.stage, signal.unit)
        if is_alone:
            remarks.append("there is only one channel, so detect will need a recording without a spin as --control")
        yield Run(source, pipeline, control, remarks, inputs, stated, saved.origins if saved else Origins())


def _pipeline(settings: Settings, rate: float | None, saved: State | None, inputs: Inputs) -> Pipeline:
    """A new pipeline, or the saved one with the thresholds that it had."""
    uncalibrated = replace(settings, calibrate=False).sprt()  # the pipeline calibrates for the SNR that arrives
    test = replace(uncalibrated, thresholds=saved.thresholds if saved else None)
    pipeline = Pipeline(settings, test, rate, control=inputs.control is not None, watch_only=inputs.is_pilot)
    if saved:
        pipeline.restore(saved.chain)
    return pipeline
