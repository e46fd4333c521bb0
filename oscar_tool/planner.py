"""`plan`: how long `detect` will take, from the same options."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from oscar_lib import _checks as check
from oscar_lib.sprt import SPRT
from oscar_methods.planning import plans
from oscar_methods.planning.calibration import calibrate
from oscar_methods.planning.experiment import Experiment
from oscar_methods.planning.plans import Plan
from oscar_methods.planning.weakest import weakest_signal

from . import quantities
from .analysis.run import Inputs, open_run
from .analysis.settings import Settings
from .physical_options import GivenTimes, PhysicalOptions
from .quantities import Given, linear_snr
from .readers.recording import PathOrArrays, Reading

_FIRST_SNR = 0.01  # chosen: where the search for the weakest spin starts. Any value leads to the same answer
_WITHOUT_MEASURING = (
    "with --true-snr, --true-flip-prob or --trials the plan is for a test that knows its SNR; "
    "detect takes at least 20 correlation times longer, as it first measures the noise"
)


def plan(
    *,
    signal: Given | None = None,
    correlation_time: GivenTimes | None = None,
    noise_density: Given | None = None,
    like: PathOrArrays | None = None,
    time: Given | None = None,
    snr: float | None = None,
    snr_db: float | None = None,
    rate: float | None = None,
    pixels: int | None = None,
    spins: int | None = None,
    unknown_noise: bool = False,
    noise: str = "white",
    true_snr: float | None = None,
    true_snr_db: float | None = None,
    true_flip_prob: float | None = None,
    trials: int | None = None,
    seed: int = 0,
    channel: str | int | None = None,
    quadrature: str | int | None = None,
    control: PathOrArrays | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    time_unit: str | None = None,
    allow_gaps: bool = False,
    **options: Any,
) -> Plan:
    """Say how long `detect` will take and how often it will err, as ``oscar plan`` does.

    Describe the spin with `signal`, and the noise with `noise_density` or `like`. Or give the `snr` per sample. Or give
    the `time` that you have, and the plan is for the weakest spin that it will settle.

    Parameters
    ----------
    signal, correlation_time
        The weakest spin to find, as for `detect`: for example ``"4mHz"`` and ``0.76``.
    noise_density
        The one-sided density of white noise, per √Hz, such as ``"25mHz"``. A number is in the unit of `signal`.
    like
        In place of `noise_density`: a pilot recording or its arrays, which give the rate and the noise spectrum.
    time
        In place of `signal` or `snr`: the time within which 95% of runs must decide. A number is in seconds, and text
        such as ``"8h"`` is converted.
    snr, snr_db
        In place of `signal` and the noise: the weakest spin's SNR in a tested sample, as a ratio or in decibels.
    rate
        The recording's sample rate, Hz. With it the plan gives times as well as samples.
    pixels, spins
        Plan a scan of that many pixels, of which `spins` hold a spin (1 by default). ``pfa`` is then for the whole
        image, and `time` is the mean time for it.
    unknown_noise
        Plan for a `detect` that is given no ``noise_var``, and so compares two channels.
    noise
        With `snr`, the kind of noise to simulate: a key of `oscar_lib.noise.NOISES`.
    true_snr, true_snr_db, true_flip_prob
        The spin that is really there, per sample, if it is not the one that the test is designed for.
    trials, seed
        Simulate this many runs, unless an equation gives the answer; and the seed of any simulation.
    channel, quadrature, control, delimiter, decimal, skip_rows, time_unit, allow_gaps
        How to read the pilot, as for `detect`.
    **options
        The test and the signal chain, as for `detect`: ``test``, ``pfa``, ``pmiss``, ``flip_prob``, ``any_phase``,
        ``match_gains``, ``snr_factors``, ``bank_of``, ``max_samples``, ``calibrate``, ``stage``, ``t_skip``,
        ``t_zero``, ``reference``, ``response``, ``estimator``, ``out_rate`` and ``carrier``.

    Returns
    -------
    oscar_methods.Plan
        Printing it gives the command's report.

    Examples
    --------
    The hours that the paper's energy test needs on unfiltered samples, on average, to find a spin that is there:

    >>> found = plan(signal="4mHz", noise_density="8mHz", rate=43, test="energy")
    >>> print(f"SNR {found.snr:.4f}: {found.h1.asn / found.rate / 3600:.2f} hours")
    SNR 0.0116: 0.72 hours
    """
    if misplaced := {"noise_var", "cutoff"} & set(options):
        raise ValueError(f"{min(misplaced)} is an option of detect, not of plan")
    stated = PhysicalOptions.of(signal, correlation_time, noise_density)
    snr = linear_snr("snr", snr, snr_db)
    seconds = None if time is None else quantities.seconds("--time", time)
    _check_question(stated, snr, seconds, like, noise)

    # The reverse question starts from any strength, which only has to be of the right kind.
    if seconds and (stated.noise_density or like is not None):
        stated = stated.with_signal(1.0)
    elif seconds:
        snr = _FIRST_SNR
    if unknown_noise and options.get("test") == "energy":
        raise ValueError("--test energy needs a known noise level; use --test fisher")
    if like is not None and options.get("test") not in (None, "balanced"):
        raise ValueError("--like plans the balanced test, which alone measures the noise: leave out --test")
    draft = stated.draft(options | {"snr": snr, "noise_var": None if unknown_noise or like is not None else 1.0})

    reading = Reading(rate, delimiter, decimal, skip_rows, time_unit, allow_gaps)
    true_snr = linear_snr("true_snr", true_snr, true_snr_db)
    make_plan = partial(plans.plan, rng=seed, pixels=pixels, spins=spins)
    planner: _FromFigures | _FromPilot
    if like is not None:
        if (true_snr, true_flip_prob, trials) != (None, None, None):
            raise ValueError("--like plans for the designed spin: leave out --true-snr, --true-flip-prob and --trials")
        pilot = Inputs(like, reading, channel, quadrature, control, is_pilot=True)
        planner = _FromPilot(pilot, stated, draft, make_plan)
    elif reading != Reading(rate) or (channel, quadrature, control) != (None, None, None):
        raise ValueError("options such as --channel and --delimiter say how to read a pilot: name it with --like")
    else:
        planner = _FromFigures(stated, draft, rate, noise, true_snr, true_flip_prob, trials, seed, make_plan)

    if seconds:
        return weakest_signal(planner.plan_for, seconds, planner.first_guess())
    return planner.plan_for(stated.signal.value if stated.signal else draft.power)


def _check_question(
    stated: PhysicalOptions, snr: float | None, seconds: float | None, like: PathOrArrays | None, noise: str
) -> None:
    """Raise a ValueError unless the options describe the spin once, and the noise in a way that goes with that."""
    stated.refuse_both(snr=snr)
    has_noise_level = bool(stated.noise_density) or like is not None
    if seconds and (stated.signal or snr is not None):
        raise ValueError("--time asks how weak a spin can be found: leave out --signal and --snr, or leave out --time")
    if not seconds and not stated.signal and snr is None:
        raise ValueError("say how weak a spin to look for with --signal, --snr or --snr-db, or ask with --time")
    if stated.noise_density and like is not None:
        raise ValueError("give --noise-density or --like, not both: each describes the noise")
    if stated.signal and not has_noise_level:
        raise ValueError("--signal needs the noise too: give --noise-density and --rate, or a pilot with --like")
    if snr is not None and has_noise_level:
        raise ValueError("--snr already includes the noise: with --noise-density or --like, give --signal instead")
    if noise != "white" and has_noise_level:
        raise ValueError(f"--noise {noise} goes with --snr: leave it out; --like alone plans for any real noise")


@dataclass(frozen=True)
class _FromFigures:
    """Plans from an SNR, or from a signal and the density of white noise. The fields are arguments of `plan`."""

    stated: PhysicalOptions
    draft: Settings
    rate: float | None
    noise: str
    true_snr: float | None
    true_flip_prob: float | None
    trials: int | None
    seed: int
    make_plan: Callable[..., Plan]

    def first_guess(self) -> float:
        """The signal, or the SNR, of a spin at `_FIRST_SNR`."""
        if self.rate is None:
            raise ValueError("--time needs the sample rate: give --rate")
        if not self.stated.signal:
            return _FIRST_SNR
        return self.stated.signal.value * math.sqrt(_FIRST_SNR / self._settings(self.stated).power)

    def plan_for(self, strength: float) -> Plan:
        """The plan for a spin of that signal, or SNR."""
        if self.stated.signal:
            stated = self.stated.with_signal(strength)
            settings = self._settings(stated)
        else:
            stated = self.stated
            settings = replace(self._settings(stated), snr=strength)
        front = settings.front(self.rate, settings.out_rates(self.rate)[0]) if settings.t_skip else None
        warnings = stated.guesses(settings.stage, stated.unit) + settings.doubts

        noise: str | float = self.noise
        if settings.signal and settings.test == "balanced":
            if (self.true_snr, self.true_flip_prob, self.trials) == (None, None, None):
                # Plan the very test that `detect` runs, which first has to measure the noise.
                noise = settings.signal**2 / settings.power * (front.kept().noise if front else 1.0)
                settings = replace(settings, snr=None)
            else:
                warnings.append(_WITHOUT_MEASURING)

        power = settings.arriving_power(front) if front else settings.power  # what `detect` would be left with
        kept = power / settings.power
        test = SPRT(settings.statistic(power), settings.pfa, settings.pmiss, settings.max_samples)
        if settings.calibrate:
            test = calibrate(test, trials=self.trials, rng=self.seed)
        return self.make_plan(
            test,
            settings.tested_rate(self.rate),
            trials=self.trials,
            true_snr=None if self.true_snr is None else check.positive("true_snr", self.true_snr) * kept,
            true_flip_prob=self.true_flip_prob,
            noise=noise,
            experiment=Experiment(
                signal=stated.signal.value if stated.signal else None,
                correlation_times=stated.correlation_times,
                noise_density=stated.noise_density_in(stated.unit) if stated.noise_density else None,
                unit=(stated.answer_unit(settings.stage, "") or None) if stated.signal else None,
            ),
            warnings=warnings,
        )

    def _settings(self, stated: PhysicalOptions) -> Settings:
        if self.draft.t_skip and self.rate is None:
            raise ValueError(f"--stage {self.draft.stage} needs --rate, that of the recording")
        return stated.complete(self.draft, self.rate, stated.unit)


class _FromPilot:
    """Plans from the spectrum of a pilot, which goes through the same chain as in `detect`."""

    def __init__(
        self, inputs: Inputs, stated: PhysicalOptions, draft: Settings, make_plan: Callable[..., Plan]
    ) -> None:
        self._stated = stated
        self._draft = draft
        self._make_plan = make_plan
        with open_run(inputs, stated, draft) as self._run:
            self._run.to_the_end()
        self._run.pipeline.flush()

    def first_guess(self) -> float:
        """The signal that has about `_FIRST_SNR` against the pilot's slowest noise."""
        slowest = self._run.pipeline.spectrum.bins().ii[:16]
        return math.sqrt(_FIRST_SNR * np.median(slowest)) if slowest.any() else 1.0

    def plan_for(self, strength: float) -> Plan:
        """The plan for a spin of that signal, in the unit in which the user asked."""
        pipeline = self._run.pipeline
        recorded = self._run.source.signal
        stated = self._stated.with_signal(strength)
        settings = stated.complete(self._draft, recorded.rate, recorded.unit)
        if not pipeline.tested_rate:
            raise ValueError("the pilot does not say its sample rate: give --rate")
        pipeline.redesign(settings)
        warnings = self._run.reading_warnings + pipeline.diagnose(self._run.names).warnings
        found = self._make_plan(
            pipeline.stream.test,
            pipeline.tested_rate,
            noise=pipeline.spectrum,
            warnings=[f"in the pilot: {warning}" for warning in warnings],
        )
        assert found.measured_noise and settings.signal
        to_users_unit = strength / settings.signal
        density = pipeline.noise_density(found.measured_noise.white_var * to_users_unit**2)
        unit = stated.answer_unit(settings.stage, recorded.unit)
        return replace(found, experiment=Experiment(strength, stated.correlation_times, density, unit or None))
