"""Monte Carlo trials of a test, as in section 3.3 of the paper, except that each trial is run to its end."""

import math
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from . import _checks as check
from . import gamma_bridge
from ._checks import Array
from ._display import Readable, progress_bar
from .distributions import Distribution, describe
from .models import Baseband, Seed
from .noise import NOISES, WHITE, Noise, named
from .sprt import SPRT, require_test
from .stats.base import NO_TRACE, Data, Statistic

# The trials are split into batches with a random stream each, so that the number and order of the workers do not
# matter. The number is a choice, but every seeded result depends on it.
_BATCHES = 64
_STUCK = 10_000_000  # samples; a trial whose Λ is still exactly 0 by then is taken never to end


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Readable):
    """The outcomes of simulated trials.

    Attributes
    ----------
    n, accepted_h1, llr
        For each trial: the samples that it took, whether it found a spin, and its last Λ.
    members
        The last Λ of a `Bank`'s members, a column each, if they were kept.
    drawn
        The model that made the data, in words.
    """

    n: NDArray[np.int64]
    accepted_h1: NDArray[np.bool_]
    llr: Array
    members: Array | None = None
    drawn: str = field(default="", kw_only=True)

    @property
    def asn(self) -> float:
        """The average sample number: the mean length of a trial."""
        return float(self.n.mean())

    @property
    def asn_se(self) -> float:
        """The standard error of `asn`."""
        return standard_error(self.n)

    @property
    def p_accept_h1(self) -> float:
        """The share of the trials that found a spin."""
        return float(self.accepted_h1.mean())

    @property
    def p_se(self) -> float:
        """The standard error of `p_accept_h1`, kept from zero by counting one more trial each way."""
        p = (self.accepted_h1.sum() + 1) / (self.n.size + 2)
        return math.sqrt(p * (1 - p) / self.n.size)

    def __str__(self) -> str:
        return (
            f"{self.n.size:,} simulated trials: ASN {self.asn:,.1f} ± {self.asn_se:,.1f}, "
            f"P(accept H1) {self.p_accept_h1:.4f} ± {self.p_se:.4f} (standard errors)"
        ) + (f"\ndrawn from: {self.drawn}" if self.drawn else "")


def standard_error(values: NDArray) -> float:
    """The standard error of the mean of `values`, which is infinite for a single value."""
    return float(values.std(ddof=1)) / math.sqrt(values.size) if values.size > 1 else math.inf


@dataclass(frozen=True)
class Truth:
    """What really makes the data, which need not be what the test assumes. See `models.Baseband` for the fields."""

    snr: float
    flip_prob: float
    model: str
    noise: Noise = WHITE
    phase_deg: float = 0.0

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        snr: float,
        flip_prob: float | None = None,
        model: str | None = None,
        noise: Noise | str = "white",
        phase_deg: float = 0.0,
    ) -> "Truth":
        """The truth that the arguments of `simulate` describe. What they leave open is as `statistic` assumes."""
        own_model, own_flip_prob = statistic.spin if flip_prob is None else ("telegraph", flip_prob)
        if own_model == "gaussian" and model in ("telegraph", "interval", "sphere"):
            raise ValueError(f"model {model!r} needs true_flip_prob, as this statistic assumes none")
        truth = cls(check.non_negative("true_snr", snr), own_flip_prob, model or own_model, named(noise), phase_deg)
        truth.source(1.0, 0)  # refuses a bad model here rather than in a worker
        if snr:
            return truth
        assumed_model, assumed_flip_prob = statistic.spin
        return cls(0.0, assumed_flip_prob, assumed_model, truth.noise)  # without a spin, its description is ignored

    def source(self, noise_var: float, rng: Seed) -> Baseband:
        """A source of such data, with noise of variance `noise_var`, drawn from `rng`."""
        return Baseband(
            self.snr, self.flip_prob, noise_var, self.model, rng, noise=self.noise, phase_deg=self.phase_deg
        )

    @property
    def is_white(self) -> bool:
        """Whether all samples are independent and Gaussian, with any spin in phase."""
        return self.noise == WHITE and not self.phase_deg and (self.model == "gaussian" or self.snr == 0)

    def __str__(self) -> str:
        name = next((name for name, noise in NOISES.items() if noise == self.noise), None)
        noise = {"white": "white Gaussian noise", None: str(self.noise)}.get(name, f"{name!r} noise")
        if not self.snr:
            return f"{noise} alone"
        spin = f"a {self.model} spin of SNR {self.snr:.3g}"
        if self.model != "gaussian":
            spin += f" and flip probability {self.flip_prob:.3g}"
        if self.phase_deg:
            spin += f", at {self.phase_deg:g}°,"
        return f"{spin} in {noise}"


@dataclass(frozen=True)
class Sampled:
    """Data that is not a spin in noise, but independent samples from a `distribution`. It acts as a `Truth` does."""

    distribution: Distribution
    rng: Seed = None

    def source(self, noise_var: float, rng: Seed) -> "Sampled":
        return Sampled(self.distribution, rng)

    def draw(self, n: int, channels: int) -> Data:
        return (self.distribution.rvs(size=n, random_state=self.rng).astype(np.float64),)

    def __str__(self) -> str:
        return f"independent samples from {describe(self.distribution)}"


def truth_of(
    statistic: Statistic,
    true_snr: float | Distribution,
    true_flip_prob: float | None = None,
    model: str | None = None,
    noise: Noise | str = "white",
    phase_deg: float = 0.0,
) -> tuple[Truth | Sampled, str]:
    """What the arguments of `simulate` say makes the data, and that in words. It warns if the model is only assumed."""
    is_stated = true_flip_prob is not None or model is not None
    if (distribution := statistic.true_distribution(true_snr)) is not None:
        if is_stated or named(noise) != WHITE or phase_deg:
            raise ValueError("a distribution describes the data fully: leave out the options for a spin and its noise")
        if statistic.channels != 1:
            raise ValueError(f"a distribution describes one channel, but {type(statistic).__name__} takes two")
        return Sampled(distribution), str(Sampled(distribution))
    truth = Truth.of(statistic, true_snr, true_flip_prob, model, noise, phase_deg)
    if is_stated or statistic.declares_model:
        return truth, str(truth)
    warnings.warn(undeclared(statistic), stacklevel=3)
    return truth, f"{truth}, which is only assumed"


def undeclared(statistic: Statistic) -> str:
    """What to tell the author of a `statistic` that does not say what makes its data."""
    return (
        f"{type(statistic).__name__} declares no model, so the paper's is assumed: white Gaussian noise, to which "
        "a spin adds variance. The figures are wrong for any other. Give it `hypotheses = (h0, h1)`, two frozen SciPy "
        'distributions; or `spin = ("gaussian", 0.5)` if the paper\'s model is yours'
    )


def run_trials(
    test: SPRT, truth: Truth | Sampled, size: int, rng: np.random.Generator, start: Array | None = None
) -> Array:
    """The lengths and the last Λ of `size` trials, shape (2, size). Each begins from the state `start`, if given."""
    statistic = test.statistic
    log_b, log_a = test.log_b, test.log_a
    deadline = float(test.max_samples or math.inf)
    if statistic.by_energy and isinstance(truth, Truth) and truth.is_white and start is None:
        fisher = statistic.channels == 2
        return gamma_bridge.trials(
            rng, size, fisher, statistic.snr, truth.snr, log_b, log_a, deadline, gamma_bridge.SAFETY
        )
    out = np.empty((2, size))
    mean_length = 0.0
    for trial in range(size):
        source = truth.source(statistic.known_noise or 1.0, rng)
        state = statistic.initial_state() if start is None else start.copy()
        n = 0
        stop = False
        while not stop and n < deadline:
            # A chunk is about a quarter of a trial, so that few samples are drawn in vain. The sizes are a choice.
            chunk = int(min(512 + max(n, mean_length) / 4, 8192, deadline - n))
            used, llr, stop = statistic.advance(state, source.draw(chunk, statistic.channels), log_b, log_a, NO_TRACE)
            n += used
            if llr == 0 and n > _STUCK and not test.max_samples and isinstance(truth, Sampled):
                raise ValueError(f"{statistic} would never decide: Λ is still 0 after {n:,} samples")
        out[:, trial] = n, llr
        mean_length += (n - mean_length) / (trial + 1)
    return out


def simulate(
    test: SPRT,
    true_snr: float | Distribution = 0.0,
    trials: int = 1000,
    rng: Seed = None,
    *,
    true_flip_prob: float | None = None,
    model: str | None = None,
    noise: Noise | str = "white",
    phase_deg: float = 0.0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a test on simulated data until each trial has stopped.

    Parameters
    ----------
    test
        The `SPRT` to run.
    true_snr
        The linear SNR of the samples that the statistic sees. The default, 0, means no spin. Or a frozen SciPy
        distribution, from which the samples are drawn independently.
    trials
        How many independent records to test.
    rng
        A seed or a NumPy generator.
    true_flip_prob, model
        The spin that makes the data (see `models.Spin`). By default, the one that the statistic
        assumes; `true_flip_prob` alone means a telegraph spin.
    noise, phase_deg
        A `noise.Noise`, or one of the names in `noise.NOISES`; and the spin's angle to the in-phase channel.
    executor
        Any `concurrent.futures` executor. The result is the same with any, or none.
    progress
        Force the progress bar on or off. By default long runs show it in a terminal or notebook.

    Returns
    -------
    Simulation
        Each trial's length and decision, and their means with standard errors.

    Examples
    --------
    Without a spin, this test takes less than half of the 3716 samples that a fixed-size test needs:

    >>> from oscar_lib import Energy
    >>> simulate(SPRT(Energy(snr=0.1)), true_snr=0.0, trials=1000, rng=1)
    1,000 simulated trials: ASN 1,707.5 ± 36.3, P(accept H1) 0.0170 ± 0.0042 (standard errors)
    drawn from: white Gaussian noise alone
    """
    truth, drawn = truth_of(require_test(test).statistic, true_snr, true_flip_prob, model, noise, phase_deg)
    trials = check.count("trials", trials)
    if not isinstance(rng, Seed):
        rng = check.count("rng", rng, least=0)
    batches = min(trials, _BATCHES)
    sizes = [(trials + k) // batches for k in range(batches)]
    streams = np.random.default_rng(rng).spawn(batches)
    map_batches = executor.map if executor else map
    parts = []
    with progress_bar(trials, " trials", progress) as bar:
        for part in map_batches(partial(run_trials, test, truth), sizes, streams):
            parts.append(part)
            bar.update(part.shape[1])
    n, llr = np.concatenate(parts, axis=1)
    if n.max() > 2**53:
        raise ValueError(f"a trial took {n.max():.1e} samples, too many to count exactly: the SNR is too low")
    return Simulation(n.astype(np.int64), llr > test.midpoint, llr, drawn=drawn)
