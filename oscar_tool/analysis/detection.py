"""`detect`: test a recording, or several in turn, for a spin."""

import math
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

from oscar_lib._files import PathLike
from oscar_methods.bounds import Bounds, SnrBounds
from oscar_methods.stats.balanced_signal import white_equivalent
from oscar_methods.stats.bank import members_of

from ..physical_options import GivenTimes, PhysicalOptions
from ..quantities import Given, linear_snr
from ..readers.recording import PathOrArrays, Reading, is_path
from .checkpoint import State, Store, open_store
from .report import Detection
from .run import Inputs, Run, open_run
from .settings import Settings


def detect(
    path: PathOrArrays | Sequence[PathLike],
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
    confirm: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    time_unit: str | None = None,
    allow_gaps: bool = False,
    **options: Any,
) -> Detection:
    """Test a recording for a spin, as ``oscar detect`` does.

    Say how weak a spin to look for with one of `signal`, `snr` and `snr_db`. A file is read to its end, so that a
    fault anywhere in it is found. Standard input is read only up to the decision, unless you `confirm` it.

    Parameters
    ----------
    path
        The recording, or ``-`` for text on standard input; or a list of recordings, which are one run in that order.
        Or the samples themselves: one array, or a pair ``(x, y)``. Give their `rate`, and `signal` as a bare number in
        their unit.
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
        A file in which the run is saved. If it exists, the run goes on from there, and the spin, the test and the
        signal chain need not be given again.
    confirm
        After finding a spin in a stream, read on to ten times the samples used, and check them for look-alikes.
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
    reference : str
        At those stages, what the frequency is correlated with: ``square`` (the default) or ``sine``.
    response : float
        With `signal`, the instrument's gain at the reference frequency, 1 by default. The spin reaches the record that
        many times as large. Signals are reported as they were before it.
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
    options |= {"signal": signal, "correlation_time": correlation_time, "snr": linear_snr("snr", snr, snr_db)}
    reading = Reading(rate, delimiter, decimal, skip_rows, time_unit, allow_gaps)
    paths: list[Any] = list(path) if isinstance(path, list | tuple) and path and all(map(is_path, path)) else [path]
    files = [Inputs(each, reading, channel, quadrature, control, confirm=confirm) for each in paths]
    with nullcontext(Store()) if state is None else open_store(state) as store:
        if state is not None and store.saved is None and options["signal"] is options["snr"] is None:
            raise ValueError(f"there is no state {state} to go on from: to begin one, give --signal or --snr")
        stated, draft = _asked(options, store.saved)
        if state is None and len(files) == 1:
            with open_run(files[0], stated, draft) as run:
                run.to_the_end()
            warnings = run.reading_warnings
        else:
            run, warnings = _in_turn(files, stated, draft, store)
    run.pipeline.flush()
    if not run.pipeline.stream.n and state is None:
        raise ValueError("the recording is too short to give the test a single sample")
    return _report(run, store.warnings + warnings, _parameters(paths, run))


def _asked(options: dict[str, Any], saved: State | None) -> tuple[PhysicalOptions, Settings]:
    """Read the options. Those that were left out are taken from the run that is `saved`."""
    if saved:
        stored = PhysicalOptions.of(saved.asked, saved.settings.correlation_time).as_given(saved.settings)
        options = stored | {key: value for key, value in options.items() if value is not None}
    options = dict(options)
    stated = PhysicalOptions.of(options.pop("signal"), options.pop("correlation_time"))
    try:
        return stated, stated.draft(options)
    except ValueError as error:
        if saved:
            raise ValueError(f"the state was made with other settings, which do not go with these: {error}") from None
        raise


def _in_turn(files: list[Inputs], stated: PhysicalOptions, draft: Settings, store: Store) -> tuple[Run, list[str]]:
    """Feed a run its `files`. Returns it, and the warnings from reading them, each with the first file that had it."""
    warnings: dict[str, str] = {}
    for inputs in files:
        where = f"in {inputs.name}: " if len(files) > 1 else ""
        try:
            with open_run(inputs, stated, draft, store.saved) as run:
                run.with_checkpoints(store)
        except ValueError as error:
            if where:
                raise ValueError(f"{where}{error}") from error
            raise
        for warning in run.reading_warnings:
            warnings.setdefault(warning, where + warning)
    return run, list(warnings.values())


def _parameters(paths: list[Any], run: Run) -> dict[str, Any]:
    """The keyword arguments with which `detect` repeats this run, as JSON values. Arrays are left out."""
    inputs = run.inputs
    names = [os.fspath(path) if is_path(path) else None for path in paths]
    return {
        "path": names if len(names) > 1 else names[0],
        **run.stated.as_given(run.pipeline.settings),
        "confirm": inputs.confirm,
        "channel": inputs.channel,
        "quadrature": inputs.quadrature,
        **asdict(inputs.reading),
        "rate": run.source.signal.rate,
        "control": os.fspath(inputs.control) if is_path(inputs.control) else None,
    }


def _signal_bounds(run: Run, following: SnrBounds) -> Bounds | None:
    """In the unit in which the user asked."""
    found = run.pipeline.power_bounds(following)
    if not found or not run.stated.signal:
        return None
    scale = run.stated.signal.value / math.sqrt(run.pipeline.settings.power)
    return replace(found, low=scale * math.sqrt(found.low), high=scale * math.sqrt(found.high))


def _report(run: Run, reading_warnings: list[str], parameters: dict[str, Any]) -> Detection:
    pipeline = run.pipeline
    stated = run.stated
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
        noise_density = pipeline.noise_density(stated.signal.value**2 / snr)

    snr_bounds = signal_bounds = None
    if snr is not None and (found := pipeline.power_bounds(pipeline.bounds)):
        to_snr = snr / settings.power
        snr_bounds = Bounds(found.low * to_snr, found.high * to_snr, found.level)
        signal_bounds = _signal_bounds(run, pipeline.bounds)
    has_read_on = pipeline.read_on.n > stream.n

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
        warnings=reading_warnings + run.origins.named(diagnosis.warnings),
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
        n_read=pipeline.n_read,
        provisional=pipeline.is_provisional,
        signal_bounds_all=_signal_bounds(run, pipeline.read_on_bounds) if has_read_on else None,
    )
