"""`detect`: test one recording for a spin."""

import math
import os
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

from oscar_lib._files import PathLike
from oscar_methods.bounds import Bounds
from oscar_methods.stats.balanced_signal import white_equivalent
from oscar_methods.stats.bank import members_of

from ..physical_options import GivenTimes, PhysicalOptions
from ..quantities import Given, linear_snr
from ..readers.recording import PathOrArrays, Reading, is_path
from .checkpoint import open_store
from .report import Detection
from .run import Inputs, Run, open_run


def detect(
    path: PathOrArrays,
    *,
    signal: Given | None = None,
    correlation_time: GivenTimes | None = None,
    snr: float | None = None,
    snr_db: float | None = None,
    channel: str | int | None = None,
    quadrature: str | int | None = None,
    control: PathOrArrays | None = None,
    rate: float | None = None,
    state: PathLike | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    time_unit: str | None = None,
    allow_gaps: bool = False,
    **options: Any,
) -> Detection:
    """Test a recording for a spin, as ``oscar detect`` does.

    Say how weak a spin to look for with one of `signal`, `snr` and `snr_db`. A file is read to its end, so that a
    fault anywhere in it is found. Standard input is read only up to the decision.

    Parameters
    ----------
    path
        The recording, or ``-`` for text on standard input. Or the samples themselves: one array, or a pair ``(x, y)``.
        Give their `rate`, and `signal` as a bare number in their unit.
    signal
        The weakest spin to find. At baseband it gives the levels ±signal in the in-phase channel, before any lock-in
        filter. At the other stages it is the frequency shift. A number is in the channel's unit, or in Hz at the
        cantilever stage. Text such as ``"4mHz"`` is converted.
    correlation_time
        T, where the spin's autocorrelation is exp(-t / T). A number is in seconds, and text such as ``"760ms"`` is
        converted. Give a list if T is uncertain.
    snr, snr_db
        In place of `signal`: the weakest spin's power over the noise's, in the samples that the test sees. `snr` is a
        linear ratio, and `snr_db` is in decibels.
    channel, quadrature
        The channel to test, and the one that holds noise alone: a name, or a position from 1. By default they are
        X and Y, or the first two.
    control
        A recording or an array without a spin, in place of the quadrature channel. It is read with the same options.
    rate
        The recording's sample rate, Hz. By default the file gives it.
    state
        A file in which the run is saved. If it exists, the run goes on from there.
    delimiter, decimal
        Of a text file: ``comma``, ``semicolon``, ``tab``, ``space`` or ``pipe``; and ``point`` or ``comma``. By
        default both are detected.
    skip_rows
        Lines to ignore at the top of a text file.
    time_unit
        Of the time column, such as ``ms``, if the file names none.
    allow_gaps
        At baseband, warn of lost rows rather than stop.
    **options
        The test and the signal chain, as listed under Other Parameters.

    Returns
    -------
    Detection
        The decision, with bounds on the spin and any warnings. Printing it gives the command's report.

    Other Parameters
    ----------------
    test : str
        ``balanced``, ``energy``, ``fisher``, ``telegraph`` or ``bank``. The default is ``balanced`` with `signal`,
        `any_phase` or `match_gains`. Otherwise it is ``energy`` with `noise_var`, and ``fisher`` without.
    pfa, pmiss : float
        The allowed probabilities of a false alarm and of a miss, 0.02 by default.
    noise_var : float
        The noise variance of the tested samples, in their unit squared. Without it the test compares two channels.
    flip_prob : float or list of float
        In place of `correlation_time`: the chance that the spin flips from one tested sample to the next.
    any_phase : bool
        Allow the spin to lie at any angle between the two channels.
    match_gains : bool
        Allow the gains of the two channels to differ by a constant factor.
    snr_factors : list of float
        The SNRs of a bank's members, as multiples of the weakest.
    bank_of : str
        The members of ``test="bank"``: ``telegraphs`` (the default) or ``filters``.
    max_samples : int
        Force a decision after this many tested samples.
    calibrate : bool
        Find thresholds that give exactly the allowed error rates.
    stage : str
        What the recording holds: ``baseband`` (the default), ``frequency`` or ``cantilever``.
    t_skip, t_zero : float
        At the last two stages, the time between reversals and the time of any one of them after the first sample, s.
    estimator : str
        At the cantilever stage, how to find the frequency: ``lockin`` (the default) or ``music``.
    out_rate, carrier : float
        That estimator's output rate and the cantilever's frequency, Hz. By default both are chosen from the data.
    cutoff : float
        Low-pass and subsample the baseband as the paper does, with this cut-off in radians per sample.

    Raises
    ------
    ValueError
        If the options contradict each other, or the recording cannot be tested as it is.

    Examples
    --------
    >>> import tempfile
    >>> from oscar_tool import generate
    >>> spin = {"signal": "4mHz", "correlation_time": 0.76}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     about = generate(f"{folder}/run.csv", **spin, noise_density="3mHz", rate=43, samples=20_000, seed=1)
    ...     result = detect(f"{folder}/run.csv", **spin)
    >>> result.decision
    'H1'
    >>> result.signal_bounds.low < 4 < result.signal_bounds.high
    True
    """
    if options.pop("noise_density", None) is not None:
        raise ValueError("--noise-density is for plan: leave it out, as detect measures the noise in the recording")
    stated = PhysicalOptions.of(signal, correlation_time)
    draft = stated.draft(options | {"snr": linear_snr("snr", snr, snr_db)})
    reading = Reading(rate, delimiter, decimal, skip_rows, time_unit, allow_gaps)
    inputs = Inputs(path, reading, channel, quadrature, control)
    with (
        nullcontext() if state is None else open_store(state) as store,
        open_run(inputs, stated, draft, store.saved if store else None) as run,
    ):
        if store:
            run.with_checkpoints(store)
        else:
            run.to_the_end()
    run.pipeline.flush()
    if not run.pipeline.stream.n and not store:
        raise ValueError("the recording is too short to give the test a single sample")
    return _report(run, stated, _parameters(inputs, run, stated))


def _parameters(inputs: Inputs, run: Run, stated: PhysicalOptions) -> dict[str, Any]:
    """The keyword arguments with which `detect` repeats this run, as JSON values. Arrays are left out."""
    return {
        "path": os.fspath(inputs.path) if is_path(inputs.path) else None,
        **stated.as_given(run.pipeline.settings),
        "channel": inputs.channel,
        "quadrature": inputs.quadrature,
        **asdict(inputs.reading),
        "rate": run.source.signal.rate,
        "control": os.fspath(inputs.control) if is_path(inputs.control) else None,
    }


def _report(run: Run, stated: PhysicalOptions, parameters: dict[str, Any]) -> Detection:
    pipeline = run.pipeline
    settings = pipeline.settings
    recorded = run.source.signal
    diagnosis = pipeline.diagnose(run.names)

    # A test that measures the noise is reported as the same test at the SNR that it found, once it has found one.
    equivalent = white_equivalent(pipeline.stream)
    stream = equivalent or pipeline.stream
    snr = settings.snr
    noise_density = None
    if equivalent and settings.signal and stated.signal and snr is None:
        snr = equivalent.test.statistic.snr / pipeline.kept
        if density := pipeline.noise_density(settings.power / snr):
            noise_density = density * stated.signal.value / settings.signal

    snr_bounds = signal_bounds = None
    if snr is not None and (found := pipeline.power_bounds()):
        to_snr = snr / settings.power
        snr_bounds = Bounds(found.low * to_snr, found.high * to_snr, found.level)
        if stated.signal:
            low, high = (stated.signal.value * math.sqrt(power / settings.power) for power in (found.low, found.high))
            signal_bounds = Bounds(low, high, found.level)

    input_samples = pipeline.input_samples(stream.n)
    has_seen_noise = stream.n and (pipeline.snr.noise_var or pipeline.snr.energies[1])
    return Detection(
        test=stream.test,
        result=stream.result,
        channels=run.names,
        input_samples=input_samples,
        seconds=input_samples / recorded.rate if recorded.rate else None,
        tested_rate=pipeline.tested_rate,
        snr_estimate=pipeline.snr.estimate() if has_seen_noise else None,
        warnings=run.reading_warnings + diagnosis.warnings,
        parameters=parameters,
        evidence=pipeline.evidence.path(stream),
        rate=recorded.rate,
        rate_source=recorded.rate_source,
        unit=recorded.unit,
        snr_bounds=snr_bounds,
        snr_kept=pipeline.kept,
        memory=stream.memory,
        doubtful=bool(diagnosis.doubts),
        spectrum=pipeline.spectrum,
        findings=tuple(diagnosis.findings),
        leading_member=pipeline.stream.result.favoured or members_of(pipeline.stream.test.statistic).statistics[0],
        snr=None if snr is None else stream.test.statistic.snr,
        flip_probs=settings.flip_probs,
        signal=stated.signal.value if stated.signal else None,
        signal_unit=stated.answer_unit(settings.stage, recorded.unit) if stated.signal else "",
        signal_bounds=signal_bounds,
        noise_density=noise_density,
    )
