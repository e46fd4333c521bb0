"""What `plan` returns, and its report in words and in JSON."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from oscar_lib import physical
from oscar_lib._display import Readable, duration, samples, significant
from oscar_lib._version import __version__
from oscar_lib.noise import WHITE, named
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic
from oscar_lib.stats.independent import Independent

from ..lookalikes.hidden_filter import overlooked_in_words
from ..stats.bank import Bank, members_of
from ..stats.catalogue import listing_of
from .experiment import Experiment, listed
from .measured_noise import MeasuredNoise

#: Chosen. An error rate is warned of if it exceeds the allowed one by this factor, and by three standard errors.
_TOLERATED_EXCESS = 1.05
#: Chosen. A pilot is warned of if it leaves the lengths with a larger relative standard error than this.
_TOLERATED_PILOT_ERROR = 0.1
#: Chosen. The warning names the length of pilot that would leave this error, which is about the planner's own.
_GOOD_PILOT_ERROR = 0.05
#: Chosen. A length with a smaller relative error than this is given in full.
_NEGLIGIBLE = 1e-3
_OPTIONS = {"any_phase": "at any phase", "match_gains": "with matched gains"}


@dataclass(frozen=True)
class Outlook:
    """What to expect under one hypothesis.

    Attributes
    ----------
    asn, asn_error
        The mean length of the test and its error, in samples.
    median, q95
        The samples by which half of all runs, and 95% of them, have stopped.
    error, error_se
        The probability of the wrong decision, and its standard error; or its estimated error, if it was computed.
    rse
        `Plan.fixed_n` over `asn`, or None if there is no fixed-size test.
    method
        How these were obtained, and how well.
    drawn
        The model of the data, in words.
    """

    asn: float
    asn_error: float
    median: int
    q95: int
    error: float
    error_se: float
    rse: float | None
    method: str
    drawn: str = ""


@dataclass(frozen=True)
class Image:
    """The time for a whole `Scan`, beside that of a raster. All lengths are in samples, without the moves of the tip.

    Attributes
    ----------
    pixels, spins
        How many pixels there are, and how many of them hold a spin.
    pfa
        The allowed probability of any false spin in the image.
    n, n_error
        The mean length of the scan, and its error.
    raster_n, own_raster_n
        The lengths of rasters with the paper's fixed-size test, and with one on the scan's own statistic. None where
        there is no such test.
    """

    pixels: int
    spins: int
    pfa: float
    n: float
    n_error: float
    raster_n: int | None
    own_raster_n: int | None


@dataclass(frozen=True, repr=False)
class Plan(Readable):
    """The length and the error rates of a test, without a spin and with one. Printing it gives a report.

    `plan` returns it.

    Attributes
    ----------
    test
        The test that was planned.
    rate
        The rate of the tested samples in Hz, if it is known.
    fixed_n
        The samples that the paper's fixed-size test needs for the same error rates, in the same noise. None if the
        noise is such that no length is enough.
    h0, h1
        What to expect without a spin, and with one. Each has the mean length `asn`, the lengths `median` and `q95`
        by which half and 95% of runs stop, all in samples, and the probability `error` of the wrong decision.
    true_snr, true_flip_prob
        The spin under H1, where it is not the designed one.
    noise
        The name of the noise; ``measured`` for that of a pilot.
    measured_noise
        What was taken from the pilot, if there is one: its length in `samples`, the variance `white_var` of white
        noise that would hide the spin equally well, the `cutoff` in cycles a sample and the `poles` of the filter
        that it shows, the relative `length_error` that it leaves, the frequency of any strong `line`, and any
        `imbalance` between its channels.
    own_fixed_n
        As `fixed_n`, for a fixed-size test on the test's own statistic. Against this, all that the sequential test
        saves comes from stopping early.
    experiment
        The figures in which the plan was asked for.
    settles_within
        The measuring time in seconds, if the plan comes from `weakest_signal`.
    image
        For a scan: its mean length `n` in samples, and those of two rasters, `raster_n` with the paper's fixed-size
        test and `own_raster_n` with one on the same statistic. All the other figures are then for one pixel.
    other_warnings
        Warnings about what the plan was made from. `warnings` includes them.

    Examples
    --------
    >>> from oscar_lib import SPRT, Energy
    >>> from oscar_methods import plan
    >>> found = plan(SPRT(Energy(snr=0.1)), rate=100)
    >>> round(found.h0.asn), found.h0.q95, found.fixed_n
    (1711, 3902, 3716)
    """

    test: SPRT
    rate: float | None
    fixed_n: int | None
    h0: Outlook
    h1: Outlook
    true_snr: float | None = None
    true_flip_prob: float | None = None
    noise: str = "white"
    _own_fixed_n: int | None = field(default=None, kw_only=True)  # where the statistic cannot say it
    _spin: Statistic | None = field(default=None, kw_only=True)  # under H1, with the SNR derived from a signal
    measured_noise: MeasuredNoise | None = field(default=None, kw_only=True)
    experiment: Experiment = field(default_factory=Experiment, kw_only=True)
    settles_within: float | None = field(default=None, kw_only=True)
    image: Image | None = field(default=None, kw_only=True)
    other_warnings: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def method(self) -> str:
        """How the figures were obtained, and how well."""
        if self.h0.method == self.h1.method:
            return self.h0.method
        return f"H0: {self.h0.method}; H1: {self.h1.method}"

    @property
    def in_white_noise(self) -> bool:
        """Whether the plan is for white Gaussian noise."""
        return self.measured_noise is None and named(self.noise) == WHITE

    @property
    def fixed_method(self) -> str:
        """How `fixed_n` was obtained."""
        if self.measured_noise is not None:
            return "approximate, in this noise"
        if not self.in_white_noise:
            return "simulated in this noise, to about 10%"
        return "exact" if self.test.statistic.by_energy else "the paper's fixed-size test, approximate"

    @property
    def own_fixed_n(self) -> int | None:
        """The length of a fixed-size test on the same statistic, in samples."""
        if self.in_white_noise and self._own_fixed_n is None:
            return self.test.statistic.own_fixed_size(self.test.pfa, self.test.pmiss)
        return self._own_fixed_n

    @property
    def snr(self) -> float:
        """The SNR per sample that the test is designed for; for a bank, the lowest of its members'."""
        return min(member.snr for member in members_of(self._spin or self.test.statistic).statistics)

    @property
    def h1_snr(self) -> float:
        """The SNR per sample of the spin under H1."""
        return self.true_snr or (self._spin or self.test.statistic).snr

    @property
    def h1_flip_prob(self) -> float | None:
        """The flip probability of the spin under H1, or None if its samples are independent and Gaussian."""
        if self.true_flip_prob is None and self.flip_probs:
            return (self._spin or self.test.statistic).spin[1]
        return self.true_flip_prob

    @property
    def flip_probs(self) -> list[float]:
        """The flip probabilities per sample that the test is designed for. The paper's two statistics have none."""
        spins = (member.spin for member in members_of(self.test.statistic).statistics)
        return list(dict.fromkeys(flip_prob for model, flip_prob in spins if model != "gaussian"))

    @property
    def is_reliable(self) -> bool:
        """False if a strong line in the pilot leaves only the order of magnitude of the lengths known."""
        return self.measured_noise is None or self.measured_noise.line is None

    @property
    def warnings(self) -> list[str]:
        """Reasons not to take the plan at face value, one sentence each."""
        return [*self.other_warnings, *self._about_the_pilot(), *self._about_the_error_rates()]

    def _about_the_pilot(self) -> list[str]:
        pilot = self.measured_noise
        if pilot is None:
            return []
        warnings = []
        if pilot.length_error > _TOLERATED_PILOT_ERROR:
            enough = math.ceil(pilot.samples * (pilot.length_error / _GOOD_PILOT_ERROR) ** 2)
            warnings.append(
                f"the pilot is short, and leaves the lengths uncertain by {pilot.length_error:.0%}; "
                f"one of {_length(enough, self.rate)} would bring that down to {_GOOD_PILOT_ERROR:.0%}"
            )
        of_whole_runs = [h.asn_error / h.asn for h in (self.h0, self.h1) if "strides" not in h.method]
        scatter = math.sqrt(max(max(of_whole_runs, default=0.0) ** 2 - pilot.length_error**2, 0))
        if scatter > _TOLERATED_PILOT_ERROR:
            warnings.append(
                f"a few runs take far longer than the rest in this noise, so the mean length is known only to "
                f"{scatter:.0%}; go by the lengths within which half and 95% of runs stop"
            )
        if pilot.line is not None:
            warnings.append(
                f"the pilot has a strong line at {_frequency(pilot.line, self.rate)}, which makes the test slow and "
                "erratic, so the planned lengths may be out by a factor of several; filter that line out first"
            )
        if pilot.imbalance is not None:
            warnings.append(
                f"{pilot.imbalance:.0%} of the pilot's power at the spin's frequencies is in one channel only, and the "
                "plan counts it as noise; if it is a spin, the lengths are overstated, so record a pilot without one"
            )
        return warnings

    def _about_the_error_rates(self) -> list[str]:
        misses = _exceeds(self.h1, self.test.pmiss)
        if not misses and not _exceeds(self.h0, self.test.pfa):
            return []
        pilot = self.measured_noise
        # A deadline explains misses too, and what only one channel has can pass for a filter.
        if misses and pilot and pilot.cutoff and pilot.imbalance is None and self.test.max_samples is None:
            return [overlooked_in_words(pilot.cutoff, self.rate)]
        is_for_a_signal = self._spin or (self.experiment.signal and self.test.statistic.blockwise)
        if self.true_snr is not None or self.true_flip_prob is not None:
            remedy = ": design the test for this spin"
        elif is_for_a_signal and self.test.max_samples is not None:  # such a test cannot be calibrated
            remedy = ": the deadline is too early for this signal, so allow more samples"
        elif is_for_a_signal or self.image or not self.in_white_noise:
            remedy = " in this noise: allow smaller ones, until the achieved errors are those that you want"
        else:
            remedy = ", so this is no match for the fixed-size test; calibrate it"
        return ["the achieved errors exceed the allowed ones" + remedy]

    def to_dict(self) -> dict[str, Any]:
        """The plan as plain JSON values.

        Returns
        -------
        dict
            What ``oscar plan --json`` prints. docs/planning.md lists the keys.
        """
        test = self.test
        has_snr = not isinstance(test.statistic, Independent)
        return {
            "format_version": 1,
            "version": __version__,
            "statistic": repr(test.statistic),
            "pfa": test.pfa,
            "pmiss": test.pmiss,
            "max_samples": test.max_samples,
            "rate": self.rate,
            "signal": self.experiment.signal,
            "unit": self.experiment.unit,
            "correlation_time": list(self.experiment.correlation_times) or None,
            "noise_density": self.experiment.noise_density,
            "snr": self.snr if has_snr else None,
            "snr_db": 10 * math.log10(self.snr) if has_snr else None,
            "flip_prob": self.flip_probs,
            "settles_within": self.settles_within,
            "log_a": test.log_a,
            "log_b": test.log_b,
            "method": self.method,
            "fixed_n": self.fixed_n,
            **self._times("fixed", self.fixed_n),
            "fixed_method": self.fixed_method,
            "own_fixed_n": self.own_fixed_n,
            **self._times("own_fixed", self.own_fixed_n),
            "true_snr": self.true_snr,
            "true_flip_prob": self.true_flip_prob,
            "noise": self.noise,
            "measured_noise": None if self.measured_noise is None else asdict(self.measured_noise),
            "h0": self._with_times(self.h0),
            "h1": self._with_times(self.h1),
            "image": self._image_with_times(),
            "reliable": self.is_reliable,
            "warnings": self.warnings,
        }

    def _image_with_times(self) -> dict[str, Any] | None:
        if (image := self.image) is None:
            return None
        rasters = self._times("raster", image.raster_n) | self._times("own_raster", image.own_raster_n)
        return asdict(image) | self._times("scan", image.n) | rasters

    def _times(self, name: str, n: float | None) -> dict[str, float | None]:
        if n is None or self.rate is None:
            return {f"{name}_seconds": None, f"{name}_hours": None}
        return {f"{name}_seconds": n / self.rate, f"{name}_hours": n / self.rate / 3600}

    def _with_times(self, outlook: Outlook) -> dict[str, Any]:
        fields = asdict(outlook)
        for name in ("asn", "median", "q95"):
            fields |= self._times(name, fields[name])
        return fields

    def __str__(self) -> str:
        return _describe(self)


def _exceeds(outlook: Outlook, allowed: float) -> bool:
    return outlook.error - 3 * outlook.error_se >= _TOLERATED_EXCESS * allowed


def _describe(plan: Plan) -> str:
    """The report, for an experimenter. How its figures were found is in `Plan.method`, and in the JSON."""
    if plan.is_reliable:
        paragraphs = [_weakest(plan) + _answer(plan), _setting(plan), _table(plan), _fixed_sizes(plan)]
    else:
        paragraphs = [_order_of_magnitude(plan), _setting(plan)]
    return "\n\n".join("\n".join(lines) for lines in paragraphs)


def _frequency(cycles_a_sample: float, rate: float | None) -> str:
    return f"{cycles_a_sample:.2g} cycles a sample" if rate is None else f"{cycles_a_sample * rate:.3g} Hz"


def _length(n: float, rate: float | None) -> str:
    return f"{samples(n, None)} samples" if rate is None else duration(n / rate)


def _snr(snr: float) -> str:
    return f"{snr:.3g} ({10 * math.log10(snr):.1f} dB)"


def _relative_error(plan: Plan) -> float:
    return max(outlook.asn_error / outlook.asn for outlook in (plan.h0, plan.h1))


def _rounded(n: float, plan: Plan) -> float:
    return n if _relative_error(plan) < _NEGLIGIBLE else significant(n, 3)


def _time(n: float, plan: Plan) -> str:
    return _length(n if plan.rate else _rounded(n, plan), plan.rate)


def _order_of_magnitude(plan: Plan) -> list[str]:
    """From the median, since a few very long runs can make the mean anything."""
    n = max(plan.h0.median, plan.h1.median) * (plan.image.pixels if plan.image else 1)
    sought = "" if plan.settles_within is None else ", nor the weakest signal"
    return [
        f"The measuring time cannot be planned in this noise{sought}: the pilot has a strong line (see the warning).",
        f"For the signal below it may be several times more or less than {_time(n, plan)}, and a few runs far longer.",
    ]


def _weakest(plan: Plan) -> list[str]:
    if plan.settles_within is None:
        return []
    signal = plan.experiment.signal
    what, weakest = ("SNR", _snr(plan.snr)) if signal is None else ("signal", plan.experiment.with_unit(signal))
    meaning = "95% of runs reach a decision within that time, with a spin and without"
    if plan.image:
        meaning = "the scan takes no longer than that on average"
    return [
        f"The weakest {what} that {duration(plan.settles_within)} will settle is {weakest}.",
        f'"Settle" means that {meaning}.',
    ]


def _answer(plan: Plan) -> list[str]:
    sentences = _whole_image(plan, plan.image) if plan.image else []
    sentences.append(
        f"On average {'a pixel' if plan.image else 'the test'} takes {_time(plan.h0.asn, plan)} if there is no spin, "
        f"and {_time(plan.h1.asn, plan)} if there is one."
    )
    error = _relative_error(plan)
    if "simulation" in plan.method:
        sentences.append(f"These lengths are simulated, with a standard error of {error:.1%}.")
    else:
        sentences.append(f"These lengths are computed, to within {max(error, _NEGLIGIBLE):.1%}.")
    return sentences


def _whole_image(plan: Plan, image: Image) -> list[str]:
    sentences = [
        f"A scan of {image.pixels:,} pixels, {image.spins:,} of them with a spin, takes {_time(image.n, plan)} "
        "on average, without the tip's moves."
    ]
    rasters = {image.own_raster_n: "a fixed-size test on the same statistic", image.raster_n: "the paper's test"}
    for n, test in rasters.items():
        if n is not None:
            sentences.append(f"A raster with {test} takes {_time(n, plan)}, or {n / image.n:.3g} times as long.")
    return sentences


def _name(statistic: Statistic) -> str:
    members = members_of(statistic).statistics
    name = listed(sorted({type(member).__name__ for member in members}), "and")
    if isinstance(statistic, Bank):
        name = f"a bank of {len(members)} {name}"
    options = [words for option, words in _OPTIONS.items() if getattr(members[0], option, False)]
    return ", ".join([name, *options])


def _setting(plan: Plan) -> list[str]:
    test = plan.test
    statistic = test.statistic
    sentences = []
    if asked := str(plan.experiment):
        sentences.append(f"The plan is for {asked}.")
    if statistic.hypotheses or not all(map(listing_of, members_of(statistic).statistics)):
        sentences.append(f"The test is {statistic}.")
        sentences += [f"Without a spin the data is {plan.h0.drawn}.", f"With one it is {plan.h1.drawn}."]
    else:
        sentences.append(f"The test is {_name(statistic)}.")
        sentences += _spins(plan)
    if plan.measured_noise is not None:
        sentences += _pilot(plan.measured_noise, plan.rate)
    elif not plan.in_white_noise or statistic.blockwise:
        sentences.append(f"The figures are for {plan.noise} noise.")

    if plan.image:
        sentences.append(f"Any false spin in the image has a probability of {plan.image.pfa:g}. For one pixel:")
    elif test.thresholds:
        sentences.append(f"Thresholds: log B = {test.log_b:.3f}, log A = {test.log_a:.3f}")
    if test.max_samples:
        sentences.append(f"Deadline, in samples: {samples(test.max_samples, plan.rate)}")
    return sentences


def _spins(plan: Plan) -> list[str]:
    """The designed spin per sample, and that under H1 if it may be another."""
    designed = f"the SNR is {_snr(plan.snr)}"
    if plan.flip_probs:
        designed += " and the flip probability " + listed([f"{each:.3g}" for each in plan.flip_probs], "or")
    per_sample = "Per sample" if plan.rate is None else f"Per sample, at {plan.rate:g} samples a second"
    sentences = [f"{per_sample}, {designed}."]

    if plan.true_snr is not None or plan.true_flip_prob is not None or isinstance(plan.test.statistic, Bank):
        spin = f"The spin under H1 has an SNR of {plan.h1_snr:.3g}"
        if plan.h1_flip_prob is not None:
            spin += f" and a flip probability of {plan.h1_flip_prob:.3g}"
        if plan.experiment.correlation_times and plan.rate and plan.h1_flip_prob and plan.true_flip_prob is None:
            spin += f", which is a correlation time of {physical.correlation_time(plan.h1_flip_prob, plan.rate):.3g} s"
        sentences.append(spin + ".")
    return sentences


def _pilot(noise: MeasuredNoise, rate: float | None) -> list[str]:
    sentences = [
        f"The noise is that of a pilot of {_length(noise.samples, rate)}, "
        f"which leaves the lengths uncertain by {noise.length_error:.0%} (one standard error).",
    ]
    if noise.cutoff is None:
        sentences.append("It shows no low-pass filter near the spin's frequencies.")
    else:
        cutoff = _frequency(noise.cutoff, rate)
        sentences.append(f"It shows a low-pass filter of order {noise.poles} that halves the power at {cutoff}.")
        sentences.append("The spin is taken to pass that filter too.")
    sentences.append("The noise density and the SNR are those of white noise that would hide the spin equally well.")
    return sentences


def _error_rate(outlook: Outlook) -> str:
    if outlook.error_se > 0.01 * outlook.error:
        return f"{outlook.error:.2g} ± {outlook.error_se:.1g}"
    return f"{outlook.error:.3g}"


def _table(plan: Plan) -> list[str]:
    both = plan.h0, plan.h1

    def cell(n: float) -> str:
        count = samples(_rounded(n, plan), None)
        return f"{count} ({duration(n / plan.rate)})" if plan.rate else count

    rows = [
        ("", "no spin (H0)", "spin (H1)"),
        ("expected samples", *(cell(outlook.asn) for outlook in both)),
        ("half of runs stop by", *(cell(outlook.median) for outlook in both)),
        ("95% of runs stop by", *(cell(outlook.q95) for outlook in both)),
        ("error rate allowed", f"{plan.test.pfa:.3g}", f"{plan.test.pmiss:.3g}"),
        ("error rate achieved", *map(_error_rate, both)),
    ]
    label_width = max(len(row[0]) for row in rows) + 3
    width = max(len(row[1]) for row in rows) + 3
    return [f"{label:<{label_width}}{h0:<{width}}{h1}" for label, h0, h1 in rows]


def _fixed_sizes(plan: Plan) -> list[str]:
    if not plan.in_white_noise:
        accuracy = plan.fixed_method
    elif plan.test.statistic.by_energy:
        accuracy = "exact"
    else:
        accuracy = "approximate"
    name = "The fixed-size test" if plan.test.statistic.hypotheses else "The paper's fixed-size test"
    sentences = _fixed_size(plan, name, plan.fixed_n, accuracy)
    if plan.own_fixed_n != plan.fixed_n:
        sentences += _fixed_size(plan, "A fixed-size test on this statistic", plan.own_fixed_n, accuracy)
    return sentences


def _fixed_size(plan: Plan, name: str, n: int | None, accuracy: str) -> list[str]:
    if n is None:
        return [f"{name} did not reach these error rates in this noise, at any length that was simulated."]
    count = n if accuracy == "exact" else int(significant(n, 3))
    time = "" if plan.rate is None else f", or {duration(n / plan.rate)}"
    return [
        f"{name} takes {count:,} samples{time} ({accuracy}).",
        f"  That is {n / plan.h0.asn:.3g} times the mean length without a spin, and {n / plan.h1.asn:.3g} with one.",
    ]
