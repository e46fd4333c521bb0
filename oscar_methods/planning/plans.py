"""How long to measure: a test's `performance` under both hypotheses, beside the fixed-size tests."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from oscar_lib import _checks as check
from oscar_lib import physical
from oscar_lib.noise import WHITE, named
from oscar_lib.sprt import SPRT, fixed_sample_size, require_test

from ..imaging.visits import pixel_test
from ..spectrum import Spectrum
from . import fixed_sizes, measured_noise
from .experiment import Experiment
from .measured_noise import InMeasuredNoise
from .performance import performance
from .report import Image, Outlook
from .report import Plan as Plan
from .results import Performance


def plan(
    test: SPRT,
    rate: float | None = None,
    *,
    trials: int | None = None,
    rng: int = 0,
    true_snr: float | None = None,
    true_flip_prob: float | None = None,
    noise: str | Spectrum | float = "white",
    experiment: Experiment | None = None,
    warnings: Sequence[str] = (),
    pixels: int | None = None,
    spins: int | None = None,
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
        The pilot must last 200 of the spin's correlation times. Or, for such a test, a number: the variance of white
        noise, in the signal's unit squared.
    experiment
        The figures from which the test was designed. The report then answers in their units.
    warnings
        Sentences to put before the plan's own warnings.
    pixels, spins
        Plan a `Scan` of that many pixels, of which `spins` hold a spin (1 by default). The test's `pfa` is then for
        the whole image.

    Returns
    -------
    Plan

    Examples
    --------
    >>> from oscar_lib import SPRT, Energy
    >>> found = plan(SPRT(Energy(snr=0.1)), rate=100)
    >>> print(f"{found.h0.asn / found.rate:.1f} s without a spin, {found.h1.asn / found.rate:.1f} s with one")
    17.1 s without a spin, 16.3 s with one
    >>> image = plan(SPRT(Energy(snr=0.1)), pixels=100, spins=2).image
    >>> print(f"A raster takes {image.raster_n / image.n:.1f} times as long as a scan")
    A raster takes 3.8 times as long as a scan
    """
    test = require_test(test)
    pfa = test.pfa
    if pixels is not None:
        pixels, spins = _checked_image(test, pixels, spins)
        test = pixel_test(test, pixels)
    elif spins is not None:
        raise ValueError("spins counts the pixels of an image that hold one: give the number of pixels too")
    if rate is not None:
        rate = check.positive("rate", rate)
    experiment = experiment or Experiment()
    if isinstance(noise, Spectrum | int | float):
        if (trials, true_snr, true_flip_prob) != (None, None, None):
            raise ValueError("a plan for a signal is for the designed spin: give no trials, true_snr or true_flip_prob")
        seed = check.count("rng", rng, least=0)
        if isinstance(noise, Spectrum):
            found = _in_measured_noise(test, rate, noise, experiment, seed)
        else:
            found = _in_white_noise(test, rate, check.positive("noise", noise), experiment, seed)
    else:
        found = _in_named_noise(test, rate, noise, true_snr, true_flip_prob, trials, rng)
        found = replace(found, experiment=experiment)
    image = _image(found, pixels, spins or 0, pfa) if pixels else None
    return replace(found, image=image, other_warnings=tuple(warnings))


def _checked_image(test: SPRT, pixels: int, spins: int | None) -> tuple[int, int]:
    if test.max_samples is not None or test.thresholds is not None:
        raise ValueError("a scan sets its own thresholds: with pixels, give no deadline and do not calibrate")
    pixels = check.count("pixels", pixels)
    spins = check.count("spins", 1 if spins is None else spins, least=0)
    if spins > pixels:
        raise ValueError(f"{spins} spins do not fit into {pixels} pixels")
    return pixels, spins


def _image(pixel: Plan, pixels: int, spins: int, pfa: float) -> Image:
    """The pixels' tests add up, in whatever order they are visited. The two errors are taken to go together."""
    n = (pixels - spins) * pixel.h0.asn + spins * pixel.h1.asn
    n_error = (pixels - spins) * pixel.h0.asn_error + spins * pixel.h1.asn_error
    papers, own = (dwell and pixels * dwell for dwell in (pixel.fixed_n, pixel.own_fixed_n))
    return Image(pixels, spins, pfa, n, n_error, papers, own)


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
        raise ValueError("a BalancedSignal has no SNR: give as noise its variance, or the Spectrum of a pilot")
    spin_snr = test.statistic.snr if true_snr is None else check.positive("true_snr", true_snr)
    white = named(noise) == WHITE

    def under(with_spin: bool) -> Performance:
        snr = spin_snr if with_spin else 0.0
        return performance(test, snr, true_flip_prob=true_flip_prob, noise=noise, trials=trials, rng=seed)

    h0, h1 = _under_both(under, side_by_side=trials is None and white and _is_costly(test))
    fixed_n, own_fixed_n = (fixed_sample_size(test), None) if white else fixed_sizes.in_noise(test, noise, seed)
    outlooks = _outlooks(h0, h1, fixed_n)
    return Plan(test, rate, fixed_n, *outlooks, true_snr, true_flip_prob, noise, _own_fixed_n=own_fixed_n)


def _for_a_signal(
    test: SPRT, rate: float | None, noise: Spectrum | float, seed: int
) -> tuple[InMeasuredNoise, Performance, Performance]:
    if not measured_noise.applies(test):
        raise ValueError("noise of a given size needs the spin's size in the same unit: give a signal, not an SNR")
    measured = InMeasuredNoise(test, noise, rate)
    h0, h1 = _under_both(lambda with_spin: measured.performance(with_spin, seed), side_by_side=True)
    return measured, h0, h1


def _in_white_noise(test: SPRT, rate: float | None, variance: float, experiment: Experiment, seed: int) -> Plan:
    measured, h0, h1 = _for_a_signal(test, rate, variance, seed)
    spin = replace(measured.spin, snr=measured.signal**2 / variance)
    fixed_n = spin.fixed_size(test.pfa, test.pmiss)
    own_fixed_n = measured.fixed_sizes(seed)[1]
    outlooks = _outlooks(h0, h1, fixed_n)
    return Plan(test, rate, fixed_n, *outlooks, _own_fixed_n=own_fixed_n, _spin=spin, experiment=experiment)


def _in_measured_noise(test: SPRT, rate: float | None, spectrum: Spectrum, experiment: Experiment, seed: int) -> Plan:
    measured, h0, h1 = _for_a_signal(test, rate, spectrum, seed)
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
        drawn=found.drawn,
    )
