"""What a test will do under a given truth, by the best method that the statistic allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._display import Readable, samples
from oscar_lib.laws import first_true
from oscar_lib.models import Spin
from oscar_lib.noise import WHITE, Noise, named
from oscar_lib.simulation import Simulation, simulate, standard_error
from oscar_lib.sprt import SPRT, require_test
from oscar_lib.theory import wald

from . import coarse_trials as forecast
from . import integral_equation as integral
from .diffusion import Diffusion

METHODS = ("auto", "integral", "diffusion", "strides", "simulation")
TINY_STEP = 2e-5  # standard deviation of a step below which rounding starts to hurt the integral equation
GOOD_ENOUGH = 0.005  # the diffusion's estimated error below which it replaces simulation
BUDGET = 1e8  # samples that a simulation draws, unless `trials` is given


@dataclass(frozen=True, repr=False)
class Performance(Readable):
    """Decisions and stopping time under one truth, overshoot and deadline included."""

    p_accept_h0: float  #: the operating characteristic
    p_accept_h1: float
    asn: float  #: average sample number
    method: str  #: how it was obtained, and how well
    asn_error: float  #: estimated error of `asn`; for a simulation, the standard error
    p_error: float  #: the same for the smaller probability
    _survival: Callable[[int], float] = field(compare=False)
    _deadline: int | None

    def cdf(self, n: int) -> float:
        """P(the test has stopped by sample n)."""
        n = check.count("n", n, least=0)
        if n >= (self._deadline or math.inf):
            return 1.0
        return min(max(1 - self._survival(n), 0.0), 1.0) if n else 0.0

    def quantile(self, q: float) -> int:
        """Smallest n by which the test has stopped with probability `q`."""
        q = check.probability("q", q)
        return first_true(lambda n: self.cdf(n) >= q)

    def __str__(self) -> str:
        return (
            f"ASN {samples(self.asn, None)}, median {self.quantile(0.5):,}, 95% by {self.quantile(0.95):,}; "
            f"P(accept H1) {self.p_accept_h1:.4g}\nmethod: {self.method}"
        )


def _computed(
    test: SPRT, name: str, answers: tuple[float, ...], error: float, survival: Callable[[int], float]
) -> Performance:
    h0, h1, asn = map(float, answers)
    error = max(error, 1e-9)
    rarer = max(min(h0, h1), integral.floor(test))
    # The diffusion's error is in an exponent, so it grows the further out a tail is.
    p_error = error * (1.0 if name == "integral equation" else max(1.0, -math.log(rarer)))
    # The bounds are rounded up to powers of ten, which keeps the text the same on every machine.
    on_asn, on_p = (f"{10.0 ** math.ceil(math.log10(max(e, 1e-5))):g}" for e in (error, p_error))
    method = f"{name}, relative error below {on_asn}" + (f" ({on_p} on the probabilities)" if on_p != on_asn else "")
    return Performance(h0, h1, asn, method, error * asn, p_error * rarer, survival, test.max_samples)


@lru_cache(maxsize=8)
def _trials(test: SPRT, true_snr: float, trials: int, rng: int, **truth: Any) -> Simulation:
    return simulate(test, true_snr, trials, np.random.SeedSequence([rng, true_snr > 0]), **truth)


def affordable_trials(test: SPRT, length: float, leaping: bool) -> int:
    """How many trials of that mean length a default simulation runs."""
    if leaping:
        return 120_000  # a standard error on the ASN of about 0.2%
    work = length * test.statistic.cost
    if work > 5 * BUDGET:
        raise ValueError(
            f"this test can only be simulated, and one trial takes about {length:.1e} samples: "
            "give a number of trials that you can wait for"
        )
    return int(np.clip(BUDGET / max(work, 1), 50, 20_000))


def _from_trials(
    test: SPRT, run: Simulation, how: str, p: tuple[float, float], errors: tuple[float, float]
) -> Performance:
    asn_error, p_error = errors
    method = f"{how}, standard error {asn_error / run.asn:.2%} on the ASN and {p_error:.1e} on the probabilities"
    return Performance(*p, run.asn, method, asn_error, p_error, lambda n: float(np.mean(run.n > n)), test.max_samples)


def _simulated(test: SPRT, true_snr: float, truth: dict[str, Any], trials: int | None, rng: int) -> Performance:
    """`truth` holds the arguments of `simulate` in which the data differs from what the statistic assumes."""
    statistic, own_model = test.statistic, not truth
    if trials is None:
        length = min(wald.asn(test, true_snr if true_snr != statistic.snr else 0.0), test.max_samples or math.inf)
        length *= 5 if "noise" in truth else 1  # colour can slow a test that much
        trials = affordable_trials(test, length, statistic.by_energy and own_model)
    run = _trials(test, true_snr, trials, rng, **truth)
    p_h0, p_h1, p_error = 1 - run.p_accept_h1, run.p_accept_h1, run.p_se
    if statistic.is_exact and own_model and true_snr in (0, statistic.snr):
        # An error under one hypothesis is a common event under the other, weighted by the
        # likelihood ratio. That measures it far better than counting errors does.
        under_h0 = true_snr == 0
        other = _trials(test, statistic.snr if under_h0 else 0.0, trials, rng)
        weights = np.exp(np.where(other.accepted_h1 == under_h0, -other.llr if under_h0 else other.llr, -np.inf))
        if weights.sum() > 20 * weights.max():  # otherwise a few trials rule, and the standard error lies
            wrong, p_error = min(float(weights.mean()), 1.0), standard_error(weights)
            p_h0, p_h1 = (1 - wrong, wrong) if under_h0 else (wrong, 1 - wrong)
    return _from_trials(test, run, f"simulation of {trials:,} trials", (p_h0, p_h1), (run.asn_se, p_error))


def _solved(test: SPRT, true_snr: float, method: str) -> Performance | None:
    """Under the statistic's own model, by an equation if one is good enough."""
    walk = test.statistic.walk(true_snr)
    if walk.slack == math.inf:
        return None
    diffusion = Diffusion(test, walk)
    tiny = diffusion.error < (1e-4 if walk.variance < TINY_STEP**2 else 2e-8)
    if walk.chi_square and (method == "integral" or (method == "auto" and not tiny)):
        solution = integral.solve(test, walk)
        if solution is not None:
            return _computed(test, "integral equation", tuple(solution[0]), *solution[1:])
    if method == "diffusion" or (method == "auto" and diffusion.error < GOOD_ENOUGH):
        answers = diffusion.p_accept_h0, diffusion.p_accept_h1, diffusion.asn
        return _computed(test, "corrected diffusion", answers, diffusion.error, diffusion.survival)
    return None


def performance(
    test: SPRT,
    true_snr: float = 0.0,
    *,
    true_flip_prob: float | None = None,
    model: str | None = None,
    noise: Noise | str = "white",
    phase_deg: float = 0.0,
    method: str = "auto",
    trials: int | None = None,
    rng: int = 0,
) -> Performance:
    """Error probabilities, ASN and stopping-time distribution when the SNR is really `true_snr`.

    Parameters
    ----------
    true_flip_prob, model, noise, phase_deg
        As in `simulate`. Giving any but the first means plain simulation.
    method
        ``auto`` takes the integral equation for `Energy`, the corrected diffusion where steps are tiny, strides
        for any other long test, and otherwise simulation. ``integral``, ``diffusion``, ``strides`` or
        ``simulation`` forces one.
    trials, rng
        Size and seed of a simulation, if there is one. With `trials`, ``auto`` never takes strides.
    """
    test, method = require_test(test), check.one_of("method", method, METHODS)
    Spin(0.0 if true_flip_prob is None else true_flip_prob, model or "telegraph")  # checks both, even under H0
    trials = None if trials is None else check.count("trials", trials, least=2)
    true_snr, rng = check.non_negative("true_snr", true_snr), check.count("rng", rng, least=0)
    spin = {"true_flip_prob": true_flip_prob, "model": model, "phase_deg": check.finite("phase_deg", phase_deg) or None}
    truth: dict[str, Any] = {key: value for key, value in spin.items() if value is not None and true_snr}
    truth |= {} if named(noise) == WHITE else {"noise": noise}
    if not truth and (solved := _solved(test, true_snr, method)):
        return solved
    statistic = test.statistic
    modelled = set(truth) <= {"true_flip_prob"} and forecast.applies(statistic, truth.get("true_flip_prob"))
    leaps_serve = statistic.by_energy and not truth
    if modelled and (method == "strides" or (method == "auto" and trials is None and not leaps_serve)):
        found = forecast.forecast(
            test, true_snr, truth.get("true_flip_prob", statistic.spin[1]), rng, method == "strides"
        )
        p = (1 - found.p, found.p) if found.to_h1 else (found.p, 1 - found.p)
        return _from_trials(test, found.trials, found.method, p, (found.asn_error, found.p_error))
    if method not in ("auto", "simulation"):
        raise ValueError(f"method {method!r} does not apply to this test, or does not converge on it")
    return _simulated(test, true_snr, truth, trials, rng)
