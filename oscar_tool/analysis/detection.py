"""`detect`: one recording through the pipeline, with checkpoints."""

import os
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._files import PathLike

from ..readers.recording import Reading
from .channels import Request, Source
from .checkpoint import State, Store, open_store
from .control import Control, named_as_control
from .ledger import Ledger
from .pipeline import Pipeline
from .report import Detection
from .settings import Settings


def detect(
    path: PathLike,
    *,
    snr: float | None = None,
    snr_db: float | None = None,
    channel: str | int | None = None,
    quadrature: str | int | None = None,
    control: PathLike | None = None,
    rate: float | None = None,
    state: PathLike | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    time_unit: str | None = None,
    allow_gaps: bool = False,
    **options: Any,
) -> Detection:
    """Test a recording for a spin. The arguments are the options of ``oscar detect``.

    A file is read to its end, so that a fault anywhere in it is found; standard input (``-``) only
    up to the decision. With `state`, the run goes on from that file and is saved to it.
    `control`, a recording without a spin, is read with the same options and stands in for the quadrature channel.
    `options` are the other fields of `Settings`: ``test``, ``noise_var``, ``stage`` and so on.
    """
    settings = _settings(snr, snr_db, options)
    reading = Reading(rate, delimiter, decimal, skip_rows, time_unit, allow_gaps)
    request = Request.of(settings, channel, quadrature)
    if control is not None:
        request = _request_beside_control(settings, request)
    with ExitStack() as stack:
        store = None if state is None else stack.enter_context(open_store(state))
        saved = store.saved if store else None
        if saved:
            saved.check_settings(settings)
            if ("control" in saved.chain) != (control is not None):
                raise ValueError(
                    f"the state was made with other settings: {'with' if control is None else 'no'} --control"
                )
        source = Source(stack.enter_context(reading.open(path)), request, saved.signal if saved else None)
        run = _Run(source, _pipeline(settings, source.signal.rate, saved, control is not None))
        if control is not None:
            with named_as_control():
                used = saved.chain["control"] if saved else {}
                run.control = Control(stack.enter_context(reading.open(control)), request, source.signal, used)
        run.with_checkpoints(store) if store else run.to_the_end()
    run.pipeline.flush()
    if not run.pipeline.stream.n and not store:
        raise ValueError("the recording is too short to give the test a single sample")
    parameters = {"path": os.fspath(path), **asdict(settings), "channel": channel, "quadrature": quadrature}
    parameters |= asdict(reading) | {"rate": source.signal.rate, "control": control and os.fspath(control)}
    return run.report(parameters)


def _settings(snr: float | None, snr_db: float | None, options: dict[str, Any]) -> Settings:
    if (snr is None) == (snr_db is None):
        raise ValueError("give one of snr and snr_db")
    if unknown := set(options) - set(Settings.__dataclass_fields__):
        raise ValueError(f"unknown option {min(unknown)!r}")
    return Settings(snr if snr is not None else check.from_db(snr_db or 0.0), **options)


def _request_beside_control(settings: Settings, request: Request) -> Request:
    if request.quadrature is not None or settings.any_phase:
        raise ValueError(
            "--control stands in for the quadrature channel, so it goes without --quadrature or --any-phase"
        )
    if settings.statistic().channels == 1:
        raise ValueError("--control gives the noise level, so it goes without --noise-var")
    return replace(request, pair=False)


def _pipeline(settings: Settings, rate: float | None, saved: State | None, control: bool) -> Pipeline:
    """A new pipeline, or the saved one with the thresholds that it had."""
    test = replace(replace(settings, calibrate=False).sprt(), thresholds=saved.thresholds if saved else None)
    pipeline = Pipeline(settings, test, rate, control)
    if saved:
        pipeline.restore(saved.chain)
    return pipeline


@dataclass
class _Run:
    """One recording on its way through the pipeline."""

    source: Source
    pipeline: Pipeline
    control: Control | None = None

    @property
    def _lacks_control(self) -> bool:
        return bool(self.control and self.control.ran_out and not self.pipeline.stream.is_over)

    @property
    def _is_over(self) -> bool:
        return self.source.live and (self.pipeline.stream.is_over or self._lacks_control)

    def _feed(self, block: list[Array]) -> None:
        self.pipeline.update(self.control.beside(block[0]) if self.control else block)

    def _finish(self) -> None:
        self.source.finish()
        if self.control:
            self.control.finish()

    def to_the_end(self) -> None:
        for block in self.source:
            self._feed(block)
            if self._is_over:
                break
        self._finish()

    def with_checkpoints(self, store: Store) -> None:
        """Feed the pipeline what it has not had yet, keeping `store` at a consistent point whatever happens."""
        source, pipeline, ledger = self.source, self.pipeline, Ledger(store.saved.inputs if store.saved else [])
        try:
            for block in ledger.fresh(iter(source), len(source.signal.channels)):
                ledger.enter_span(source.span_after(ledger.earlier_spans, ledger.repeats_a_sample))
                self._feed(block)
                if self.control and self._lacks_control:  # the ledger has counted samples that were not tested
                    raise ValueError(self.control.shortfall)
                if source.varies:
                    test, chain = pipeline.stream.test, pipeline.state()
                    chain |= {"control": dict(self.control.used)} if self.control else {}
                    state = State(
                        pipeline.settings, (test.log_b, test.log_a), source.signal, list(ledger.entries), chain
                    )
                    store.keep(state, at_once=source.live)  # a stream cannot be read again
                if self._is_over:
                    break
            self._finish()
        except ValueError:
            if not source.live:  # nothing of a faulty file is kept
                store.roll_back()
            raise

    def report(self, parameters: dict[str, Any]) -> Detection:
        pipeline, signal, control = self.pipeline, self.source.signal, self.control
        result, evidence = pipeline.stream.result, pipeline.evidence
        names, warnings = list(signal.channels), list(self.source.warnings)
        if control:
            names.append(f"{control.name} of the control")
            warnings += control.warnings + [control.shortfall] * self._lacks_control
        used = pipeline.input_samples(result.n)
        has_estimate = result.n and (pipeline.snr.noise_var or pipeline.snr.energies[1])
        numbers = np.arange(evidence.values.size + 1) * evidence.step
        return Detection(
            test=pipeline.stream.test,
            result=result,
            channels=names,
            input_samples=used,
            seconds=signal.rate and used / signal.rate,
            tested_rate=pipeline.tested_rate,
            snr_estimate=pipeline.snr.estimate() if has_estimate else None,
            warnings=warnings + pipeline.warnings(names),
            parameters=parameters,
            evidence=(np.r_[numbers, result.n], np.r_[0.0, evidence.values, result.llr]),
            rate=signal.rate,
            rate_source=signal.rate_source,
            unit=signal.unit,
            snr_bounds=pipeline.snr_bounds(),
            snr_kept=pipeline.design_snr / pipeline.settings.snr,
            memory=pipeline.stream.memory,
        )
