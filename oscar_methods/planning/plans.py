"""How long to measure: a test's `performance` under both hypotheses, beside the fixed-size tests."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from oscar_lib import _checks as check
from oscar_lib import physical
from oscar_lib._display import Readable, samples
from oscar_lib._version import __version__
from oscar_lib.noise import WHITE, named
from oscar_lib.sprt import SPRT, fixed_sample_size, require_test
from oscar_lib.stats.base import Statistic

from ..spectrum import Spectrum
from ..stats.bank import members_of
from . import fixed_sizes, measured_noise
from .experiment import Experiment
from .measured_noise import InMeasuredNoise, MeasuredNoise
from .performance import performance
from .results import Performance
from .wording import describe, frequency

#: Chosen. An error rate is warned of if it exceeds the allowed one by this factor, and by three standard errors.
_TOLERATED_EXCESS = 1.05
#: Chosen. A pilot is warned of if it leaves the lengths with a larger relative standard error than this.
_TOLERATED_PILOT_ERROR = 0.1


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
    """

    asn: float
    asn_error: float
    median: int
    q95: int
    error: float
    error_se: float
    rse: float | None
    method: str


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
        that it shows, the relative `length_error` that it leaves, and the frequency of any strong `line`.
    own_fixed_n
        As `fixed_n`, for a fixed-size test on the test's own statistic. Against this, all that the sequential test
        saves comes from stopping early.
    experiment
        The figures in which the plan was asked for.
    settles_within
        The measuring time in seconds, if the plan comes from `weakest_signal`.
    other_warnings
        Warnings about what the plan was made from. `warnings` includes them.

    Examples
    --------
    >>> from oscar_lib import SPRT, Energy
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
    _own_fixed_n: int | None = field(default=None, kw_only=True)  # if the noise is not white
    _spin: Statistic | None = field(default=None, kw_only=True)  # that under H1 per sample, if derived from a pilot
    measured_noise: MeasuredNoise | None = field(default=None, kw_only=True)
    experiment: Experiment = field(default_factory=Experiment, kw_only=True)
    settles_within: float | None = field(default=None, kw_only=True)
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
        if self.in_white_noise:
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
    def warnings(self) -> list[str]:
        """Reasons not to take the plan at face value, one sentence each."""
        return [*self.other_warnings, *self._about_the_pilot(), *self._about_the_error_rates()]

    def _about_the_pilot(self) -> list[str]:
        pilot = self.measured_noise
        if pilot is None:
            return []
        warnings = []
        if pilot.length_error > _TOLERATED_PILOT_ERROR:
            enough = math.ceil(pilot.samples * (pilot.length_error / _TOLERATED_PILOT_ERROR) ** 2)
            warnings.append(
                f"the pilot is short, and leaves the lengths uncertain by {pilot.length_error:.0%}; "
                f"for {_TOLERATED_PILOT_ERROR:.0%}, give it this many samples: {samples(enough, self.rate)}"
            )
        scatter = max(math.sqrt(max((h.asn_error / h.asn) ** 2 - pilot.length_error**2, 0)) for h in (self.h0, self.h1))
        if scatter > _TOLERATED_PILOT_ERROR:
            warnings.append(
                f"a few runs take far longer than the rest in this noise, so the mean length is known only to "
                f"{scatter:.0%}; go by the lengths within which half and 95% of runs stop"
            )
        if pilot.line is not None:
            warnings.append(
                f"the pilot has a strong line at {frequency(pilot.line, self.rate)}, which makes the test slow and "
                "erratic, so the planned lengths may be out by a factor of several; filter that line out first"
            )
        return warnings

    def _about_the_error_rates(self) -> list[str]:
        outcomes = (self.h0, self.test.pfa), (self.h1, self.test.pmiss)
        if all(outlook.error - 3 * outlook.error_se < _TOLERATED_EXCESS * allowed for outlook, allowed in outcomes):
            return []
        if self.true_snr is not None or self.true_flip_prob is not None:
            remedy = ": design the test for this spin, or calibrate it"
        elif self.in_white_noise:
            remedy = ", so this is no match for the fixed-size test; calibrate it"
        else:
            remedy = " in this noise, so this is no match for the fixed-size test"
        return ["the achieved errors exceed the allowed ones" + remedy]

    def to_dict(self) -> dict[str, Any]:
        """The plan as plain JSON values.

        Returns
        -------
        dict
            What ``oscar plan --json`` prints. docs/planning.md lists the keys.
        """
        test = self.test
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
            "snr": self.snr,
            "snr_db": 10 * math.log10(self.snr),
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
            "warnings": self.warnings,
        }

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
        return describe(self)


def plan(
    test: SPRT,
    rate: float | None = None,
    *,
    trials: int | None = None,
    rng: int = 0,
    true_snr: float | None = None,
    true_flip_prob: float | None = None,
    noise: str | Spectrum = "white",
    experiment: Experiment | None = None,
    warnings: Sequence[str] = (),
) -> Plan:
    """Say how long a test will take and how often it will err, without a spin and with one.

    Parameters
    ----------
    test
        The test.
    rate
        The rate of the tested samples, in Hz. With it, lengths are given as times too.
    trials, rng
        The size and seed of a simulation, if there is one; see `performance`.
    true_snr, true_flip_prob
        The spin under H1, per sample. By default it is the designed one, and for a bank that of its weakest member.
    noise
        One of the names in `oscar_lib.noise.NOISES`. Any but white means plain simulation. Or the `Spectrum` of
        a pilot recording, for a test of a `BalancedSignal` or of a bank of them, whose signal is in the pilot's unit.
        The pilot must last 200 of the spin's correlation times.
    experiment
        The figures from which the test was designed. The report then answers in their units.
    warnings
        Sentences to put before the plan's own warnings.

    Returns
    -------
    Plan

    Examples
    --------
    >>> from oscar_lib import SPRT, Energy
    >>> found = plan(SPRT(Energy(snr=0.1)), rate=100)
    >>> print(f"{found.h0.asn / found.rate:.1f} s without a spin, {found.h1.asn / found.rate:.1f} s with one")
    17.1 s without a spin, 16.3 s with one
    """
    test = require_test(test)
    if rate is not None:
        rate = check.positive("rate", rate)
    experiment = experiment or Experiment()
    if isinstance(noise, Spectrum):
        if (trials, true_snr, true_flip_prob) != (None, None, None):
            raise ValueError("a plan from a pilot is for the designed spin: give no trials, true_snr or true_flip_prob")
        found = _in_measured_noise(test, rate, noise, experiment, check.count("rng", rng, least=0))
    else:
        found = _in_named_noise(test, rate, noise, true_snr, true_flip_prob, trials, rng)
        found = replace(found, experiment=experiment)
    return replace(found, other_warnings=tuple(warnings))


def _in_named_noise(
    test: SPRT,
    rate: float | None,
    noise: str,
    true_snr: float | None,
    true_flip_prob: float | None,
    trials: int | None,
    seed: int,
) -> Plan:
    if measured_noise.applies(test):
        raise ValueError(
            "a BalancedSignal has no SNR: give the Spectrum of a pilot as noise, or plan its in_white_noise"
        )
    spin_snr = test.statistic.snr if true_snr is None else check.positive("true_snr", true_snr)
    white = named(noise) == WHITE

    def under(with_spin: bool) -> Performance:
        snr = spin_snr if with_spin else 0.0
        return performance(test, snr, true_flip_prob=true_flip_prob, noise=noise, trials=trials, rng=seed)

    h0, h1 = _under_both(under, side_by_side=trials is None and white and _is_costly(test))
    fixed_n, own_fixed_n = (fixed_sample_size(test), None) if white else fixed_sizes.in_noise(test, noise, seed)
    outlooks = _outlooks(h0, h1, fixed_n)
    return Plan(test, rate, fixed_n, *outlooks, true_snr, true_flip_prob, noise, _own_fixed_n=own_fixed_n)


def _in_measured_noise(test: SPRT, rate: float | None, spectrum: Spectrum, experiment: Experiment, seed: int) -> Plan:
    if not measured_noise.applies(test):
        raise ValueError("a plan from a pilot needs the spin's size in the pilot's unit: give a signal, not an SNR")
    measured = InMeasuredNoise(test, spectrum, rate)
    h0, h1 = _under_both(lambda with_spin: measured.performance(with_spin, seed), side_by_side=True)
    fixed_n, own_fixed_n = measured.fixed_sizes(seed)
    if experiment.signal is None:
        experiment = replace(experiment, signal=measured.signal)
    if experiment.noise_density is None and rate is not None:
        density = math.sqrt(measured.summary.white_var / physical.noise_var(1.0, rate))
        experiment = replace(experiment, noise_density=density)
    return Plan(
        test,
        rate,
        fixed_n,
        *_outlooks(h0, h1, fixed_n),
        noise="measured",
        _own_fixed_n=own_fixed_n,
        _spin=measured.spin,
        measured_noise=measured.summary,
        experiment=experiment,
    )


def _is_costly(test: SPRT) -> bool:
    """Whether each hypothesis takes seconds, and shares little of that work with the other."""
    return test.statistic.cost > 1 or test.statistic.blockwise


def _under_both(under: Callable[[bool], Performance], side_by_side: bool) -> list[Performance]:
    if not side_by_side:
        return [under(False), under(True)]
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(under, (False, True)))


def _outlooks(h0: Performance, h1: Performance, fixed_n: int | None) -> tuple[Outlook, Outlook]:
    return _outlook(h0, h0.p_accept_h1, fixed_n), _outlook(h1, h1.p_accept_h0, fixed_n)


def _outlook(found: Performance, error: float, fixed_n: int | None) -> Outlook:
    return Outlook(
        asn=found.asn,
        asn_error=found.asn_error,
        median=found.quantile(0.5),
        q95=found.quantile(0.95),
        error=error,
        error_se=found.p_error,
        rse=None if fixed_n is None else fixed_n / found.asn,
        method=found.method,
    )
