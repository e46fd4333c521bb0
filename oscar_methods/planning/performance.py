"""What a test will do under a given truth, by the best method that the statistic allows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from oscar_lib import _checks as check
from oscar_lib.distributions import Distribution, TooManyValues
from oscar_lib.models import Spin
from oscar_lib.noise import WHITE, Noise, named
from oscar_lib.simulation import Sampled, truth_of
from oscar_lib.sprt import SPRT, require_test
from oscar_lib.stats.independent import Independent

from . import any_steps, coarse_trials, diffusion, integral_equation, passbands, plain_trials, strides
from .results import Performance as Performance

METHODS = ("auto", "integral", "diffusion", "strides", "simulation")


def performance(
    test: SPRT,
    true_snr: float | Distribution = 0.0,
    *,
    true_flip_prob: float | None = None,
    model: str | None = None,
    noise: Noise | str = "white",
    phase_deg: float = 0.0,
    method: str = "auto",
    trials: int | None = None,
    rng: int = 0,
) -> Performance:
    """The error probabilities, mean length and distribution of the length of a test, under one truth.

    Parameters
    ----------
    test
        The test.
    true_snr
        The SNR of the spin that is really there, as a power ratio per sample. 0 means no spin. Or a frozen SciPy
        distribution, from which the samples come independently.
    true_flip_prob, model, noise, phase_deg
        How else the data differs from what the statistic assumes, as in `oscar_lib.simulate`. Giving any but the
        first means plain simulation.
    method
        ``auto`` takes the integral equation for `Energy` and `Independent`, the corrected diffusion where steps are
        tiny, strides for any other long test, and otherwise simulation. ``integral``, ``diffusion``, ``strides`` or
        ``simulation`` forces one.
    trials
        The number of trials, if there is a simulation. It is then a plain one, unless strides are forced.
    rng
        The seed of that simulation.

    Returns
    -------
    Performance
        The probability of each decision and the stopping time in samples, with their errors.

    Raises
    ------
    ValueError
        If a forced method does not apply to this test.

    Examples
    --------
    A spin of half the designed SNR is found about half the time, and takes longer than either hypothesis:

    >>> from oscar_lib import SPRT, Energy
    >>> test = SPRT(Energy(snr=0.1))
    >>> round(performance(test, true_snr=0.05).p_accept_h1, 2)
    0.53
    >>> [round(performance(test, snr).asn) for snr in (0.0, 0.05, 0.1)]
    [1711, 3415, 1630]
    """
    test = require_test(test)
    method = check.one_of("method", method, METHODS)
    seed = check.count("rng", rng, least=0)
    if trials is not None:
        trials = check.count("trials", trials, least=2)
    departures = _departures(true_snr, true_flip_prob, model, noise, phase_deg)
    truth, drawn = truth_of(test.statistic, true_snr, **departures)
    if isinstance(truth, Sampled):
        found = _for_a_distribution(test, truth.distribution, method, trials, seed)
    else:
        found = _by_best_method(test, truth.snr, departures, method, trials, seed)
    if found is None:
        raise ValueError(f"method {method!r} does not apply to this test, or does not converge on it")
    return replace(found, drawn=drawn)


def _for_a_distribution(
    test: SPRT, truth: Distribution, method: str, trials: int | None, seed: int
) -> Performance | None:
    """Computed where that is accurate, and otherwise simulated."""
    if type(test.statistic) is Independent and method in ("auto", "integral"):
        with suppress(TooManyValues):
            if found := any_steps.evaluate(test, test.statistic.steps(truth)):
                return found
    return plain_trials.evaluate(test, truth, {}, trials, seed) if method in ("auto", "simulation") else None


def _by_best_method(
    test: SPRT, true_snr: float, departures: dict[str, Any], method: str, trials: int | None, seed: int
) -> Performance | None:
    """Go down the methods, from the most precise to the most general, and take the first that serves."""
    statistic = test.statistic
    auto = method == "auto"

    # The two equations know only the statistic's own model of the data.
    if statistic.declares_model and not departures and diffusion.applies(walk := statistic.walk(true_snr)):
        brownian = diffusion.Diffusion(test, walk)
        if method == "integral" or (auto and not diffusion.beats_integral_equation(brownian, walk)):
            solved = integral_equation.evaluate(test, walk)
            if solved is not None:
                return solved
        if method == "diffusion" or (auto and diffusion.beats_simulation(brownian)):
            return diffusion.evaluate(test, brownian)

    # The two fast simulations know the library's statistics, and a telegraph spin of any flip rate in white noise.
    if set(departures) <= {"true_flip_prob"} and passbands.applies(statistic, departures.get("true_flip_prob")):
        flip_prob = departures.get("true_flip_prob", statistic.spin[1])
        if method == "strides":
            return strides.evaluate(test, true_snr, flip_prob, seed)
        plain_trials_leap = statistic.by_energy and not departures  # and are then both exact and fast
        if auto and trials is None and not plain_trials_leap and not strides.raises_bets(test, true_snr, flip_prob):
            if strides.suits(test, true_snr, flip_prob):
                return strides.evaluate(test, true_snr, flip_prob, seed)
            return coarse_trials.evaluate(test, true_snr, flip_prob, seed)

    if auto or method == "simulation":
        return plain_trials.evaluate(test, true_snr, departures, trials, seed)
    return None


def _departures(
    true_snr: float, true_flip_prob: float | None, model: str | None, noise: Noise | str, phase_deg: float
) -> dict[str, Any]:
    """The arguments of `simulate` in which the data differs from what the statistic assumes, checked."""
    Spin(0.0 if true_flip_prob is None else true_flip_prob, model or "telegraph")  # checks both, even under H0
    phase_deg = check.finite("phase_deg", phase_deg)
    departures: dict[str, Any] = {}
    if true_snr:  # without a spin, its properties make no difference
        spin = {"true_flip_prob": true_flip_prob, "model": model, "phase_deg": phase_deg or None}
        departures |= {name: value for name, value in spin.items() if value is not None}
    if named(noise) != WHITE:
        departures["noise"] = noise
    return departures
