"""`Balanced` for a spin of a given size in the recording's own unit, with the noise measured as the test runs.

The score and the bet are those of `balanced.py`. Only the variances of the modes come from elsewhere::

    S[m] = signal**2 * spin[m] * passed[m]
    N[m] = spectrum[m]

The noise's `spectrum`, and the share of the power that a filter has `passed`, are fitted (`balanced_noise.py`) after
1, 2, 4, ... blocks. The length of the blocks is chosen from the same fit. It uses only blocks that have ended, so the
next bet stays fair whatever it finds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.sprt import Stream
from oscar_lib.stats.base import Data, Progress, Statistic, settle

from . import balanced_kernels as kernels
from .balanced import Balanced, BlockBets, Parts, block_gains
from .balanced_blocks import best_length, design_for_signal, rung_length
from .balanced_kernels import Design
from .balanced_noise import NoiseFit, Poles, fit_noise, mode_frequencies, quiet_powers
from .bank import Bank, members_of

# All of these are tuned, on white noise behind four poles with time constants from a sixth to three times the spin's.
#: The rung on which the noise is first measured, with blocks of 20 correlation times. Shorter ones do not reach the
#: flat part of a slow filter, whose slope is then taken for drift.
_FIRST_RUNG = 4
#: Slow noise is believed only from this rung on, with blocks of 57 correlation times, or from this many blocks. On
#: less, it may still be a slow filter with noise added after it.
_SLOW_NOISE_RUNG = 7
_SLOW_NOISE_BLOCKS = 8
#: A block should hold this many half periods of the filter's cut-off frequency. With fewer, the noise outlasts it,
#: and much of what the filter passes is lost with the mean and the slope.
HALF_PERIODS = 7.0
#: A fit is believed once it rests on this many squared amplitudes of modes that the filter passes. With fewer, the
#: noise too often seems far lower than it is, and bold first bets then miss the spin.
_FEWEST_SQUARES = 10.0
#: Once bets are placed, the length of the blocks stays until it is wrong by this many rungs, a factor of √2. With
#: more, 1/f noise that was taken for a filter never meets the longer blocks that would show the mistake.
_STEADY = 1.0
#: The estimate of signal² can run as low as this share of the truth. The spin is clipped along with the spikes, and a
#: filter that is fitted to a few blocks seems to pass too much. Tuned, on the same noises.
_SHORTFALL = 0.75

#: `best_length` underrates what a short block loses. Below this rung, with blocks of 10 correlation times, it is
#: therefore asked for a share of the SNR. Both are tuned, on white noise at SNRs of 1 to 50 times the flip probability.
_SHORT_RUNG = 2.0
_SHORT_SNR_SHARE = 0.4


class Outlook(NamedTuple):
    """What a `BalancedSignal` would make of a known noise spectrum. See `BalancedSignal.outlook`."""

    snr: float  #: the SNR per sample that it would derive
    slowdown: float  #: about how many times longer it takes than a `Balanced` of that SNR takes on white noise
    block: int  #: samples in a block
    head: int  #: samples before the first bet
    poles: Poles  #: the filter that it would find


class Belief(NamedTuple):
    """What a run of `BalancedSignal` takes the noise and the filter to be. See `BalancedSignal.belief`."""

    white_var: float  #: variance of the white noise that would hide the spin equally well
    omega: Array  #: the frequencies of the modes, in radians per sample
    response: Array  #: what each mode of an unfiltered spin would add to the score, over the score that is expected

    def arriving(self, poles: Poles) -> float:
        """The score that the spin gives if it has really passed those `poles`, as a share of the expected one."""
        return float(self.response @ poles.passed(self.omega))


def within_range(snr: float) -> float:
    """The nearest SNR for which a statistic can be designed.

    Parameters
    ----------
    snr
        One that was derived from measured noise, and so may have any size.

    Returns
    -------
    float
    """
    return min(max(snr, 1e-30), 1e30)


def _frequencies(design: Design) -> Array:
    return mode_frequencies(design.spin.size, design.length)


def _passed_modes(noise: NoiseFit, design: Design) -> float:
    """How many modes of a block lie in the filter's flat part, and so measure the noise before it."""
    return float(np.sum(noise.passed(_frequencies(design)) ** 2))


def _outlasting(noise: NoiseFit) -> float:
    """The length of a block that outlasts the memory of the fitted filter, in samples."""
    return HALF_PERIODS * math.pi / noise.cutoff


def _white_var(noise: NoiseFit, design: Design) -> float:
    """The variance of the white noise that hides the spin equally well: it gives the same sum of squared mode SNRs."""
    omega = _frequencies(design)
    passed = noise.passed(omega)
    shown = design.spin**2 * passed
    return noise.white * math.sqrt(shown.sum() / (shown @ (noise.white * passed / noise.spectrum(omega)) ** 2))


def _change_rung(rung: int, fit: Array, main: Array) -> None:
    """Other blocks have other modes, so what was summed over the old ones is dropped."""
    main[kernels.RUNG] = rung
    main[kernels.BLOCKS : kernels.ROWS] = 0.0
    fit[kernels.FITTED] = 0.0
    fit[kernels.SEEN :] = 0.0


@dataclass(frozen=True)
class BalancedSignal(BlockBets):
    """`Balanced` for a spin with the levels ±`signal`. It needs no figure for the noise, which it measures.

    It takes the spin to have passed the same low-pass filter as the noise, and finds that filter from the noise's
    spectrum. The false-alarm rate holds on the same conditions as for `Balanced`, whether or not that is right. The
    miss rate needs it to be about right (docs/balanced.md).

    Its `snr` is signal², the SNR if the noise had the variance 1, and `SnrBounds` therefore bounds signal². For the
    SNR that a run has derived, see `white_equivalent`.

    Parameters
    ----------
    signal
        The spin's level before any filter, in the unit of the in-phase channel.
    flip_prob, any_phase, match_gains
        As for `Balanced`.

    Examples
    --------
    A spin of ±4 mHz in white noise of 10 mHz a sample, which the test is not told:

    >>> from oscar_lib import SPRT
    >>> from oscar_lib.models import Baseband
    >>> i, q = Baseband(snr=0.16, flip_prob=0.04, noise_var=0.01**2, rng=1).draw(20_000, channels=2)
    >>> stream = SPRT(BalancedSignal(signal=0.004, flip_prob=0.04)).start()
    >>> stream.update(i, q).decision
    'H1'
    >>> round(white_equivalent(stream).test.statistic.snr, 1)
    0.2
    """

    signal: float
    flip_prob: float
    any_phase: bool = field(default=False, kw_only=True)
    match_gains: bool = field(default=False, kw_only=True)
    snr: float = field(init=False, repr=False)
    _fit_size = kernels.FIT_SIZE

    def __post_init__(self) -> None:
        self._settle_options()
        if not 1e-30 <= check.positive("signal", self.signal) <= 1e30:
            raise ValueError(f"signal must lie between 1e-30 and 1e30, got {self.signal}")
        settle(self, signal=float(self.signal), snr=float(self.signal) ** 2)

    def __repr__(self) -> str:
        return self._repr("signal")

    def in_white_noise(self, noise_var: float) -> Balanced:
        """The `Balanced` for this spin if the noise is known to be white.

        Parameters
        ----------
        noise_var
            The variance of one sample, in the unit of `signal` squared.

        Returns
        -------
        Balanced
            With the SNR signal² / noise_var, and the same options.
        """
        snr = within_range(self.snr / check.positive("noise_var", noise_var))
        return Balanced(snr, self.flip_prob, any_phase=self.any_phase, match_gains=self.match_gains)

    @cached_property
    def design(self) -> Design:
        """The blocks on which the noise is first measured."""
        return self._on_rung(_FIRST_RUNG)

    def initial_state(self) -> Array:
        state = super().initial_state()
        self._split(state).main[kernels.RUNG] = _FIRST_RUNG
        return state

    def _on_rung(self, rung: int) -> Design:
        return design_for_signal(self.flip_prob, self.any_phase, rung)

    def _advance_once(self, parts: Parts, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        i, q = data
        fit, gains, main = parts
        design = self._on_rung(int(main[kernels.RUNG]))
        if fit[kernels.BETTING]:
            design = design._replace(snr=self.snr, spin=fit[kernels.SPIN :][: design.spin.size])
        progress = kernels.advance(i, q, main, gains, fit, tuple(design), log_b, log_a, trace)
        if main[kernels.BLOCKS] >= max(2 * fit[kernels.FITTED], 1):
            self._refit(fit, main)
        return progress

    def _refit(self, fit: Array, main: Array) -> None:
        """Fit the noise to this rung's blocks, move to another rung if need be, and store what the kernels need."""
        rung = int(main[kernels.RUNG])
        design = self._on_rung(rung)
        blocks = fit[kernels.FITTED] = main[kernels.BLOCKS]
        seen = fit[kernels.SEEN :].reshape(3, -1)[:, : design.spin.size] / blocks
        noise = fit_noise(quiet_powers(seen, design.spin, self.any_phase), blocks, design.length)
        retry = self._retry_on(noise, rung, blocks, bool(fit[kernels.BETTING]))
        if retry is not None:
            if retry != rung:
                _change_rung(retry, fit, main)
                fit[kernels.BETTING] = False
            return

        # The smaller of two means of n squares falls short by 0.8 / √n.
        squares = blocks * _passed_modes(noise, design)
        noise = noise._replace(white=noise.white * (1 + 0.8 / math.sqrt(squares)))
        white_var = _white_var(noise, design)
        best = self._best_rung(noise, white_var, rung)
        if round(best) != rung and (not fit[kernels.BETTING] or abs(best - rung) >= _STEADY):
            _change_rung(round(best), fit, main)
            design = self._on_rung(round(best))
            fit[kernels.FITTED] = 2  # this fit then serves for four blocks, as one from fewer would seldom be better
        omega = _frequencies(design)
        passed = noise.passed(omega)
        fit[kernels.BETTING] = True
        fit[kernels.WHITE_VAR] = white_var
        # A bet that is too bold loses more than one that is too timid. For a noise level from n squares the two
        # balance at a level that is higher by 4 / n, from the mean of 1 / level² over that of 1 / level.
        fit[kernels.NOISE :][: omega.size] = (1 + 4 / squares) * noise.spectrum(omega)
        fit[kernels.SPIN :][: omega.size] = design.spin * passed

    def _retry_on(self, noise: NoiseFit, rung: int, blocks: float, betting: bool) -> int | None:
        """None if a fit from so many blocks of that rung can be believed, and otherwise the rung to measure on."""
        if blocks * _passed_modes(noise, self._on_rung(rung)) < _FEWEST_SQUARES:
            needed = self._rung_for(_outlasting(noise))
            return round(needed) if needed > rung + 1 else rung
        if noise.corner and rung < _SLOW_NOISE_RUNG and blocks < _SLOW_NOISE_BLOCKS:
            return rung if betting else _SLOW_NOISE_RUNG
        return None

    def _rung_for(self, length: float) -> float:
        """Where blocks of that many samples would stand on the ladder, which need not be on a rung."""
        return 2 * math.log2(max(length / rung_length(self.flip_prob, 0), 1))

    def _best_rung(self, noise: NoiseFit, white_var: float, rung: int) -> float:
        """Where the blocks should stand, by a fit that was made on `rung`."""
        snr = within_range(self.snr / white_var)
        by_formula = self._rung_for(best_length(snr, self.flip_prob))
        if_short = min(self._rung_for(best_length(_SHORT_SNR_SHARE * snr, self.flip_prob)), _SHORT_RUNG)
        # Blocks that are too short for the filter cannot show that they are, so they shorten only with a margin.
        with_margin = min(self._rung_for(2 * _outlasting(noise)), rung)
        return max(by_formula, if_short, self._rung_for(_outlasting(noise)), with_margin)

    def _noise_energy(self, main: Array) -> float:
        return main[kernels.LENGTH]

    def ratios(self, state: Array, n: int, snrs: Array) -> Array:
        """For values of signal². Each phase has a second row, for an estimate that has run low."""
        return np.vstack([super().ratios(state, n, snrs), super().ratios(state, n, _SHORTFALL * snrs)])

    def belief(self, state: Array) -> Belief | None:
        """What the bets of a run rest on at present, so that it can be checked against a longer record.

        Parameters
        ----------
        state
            The run's memory.

        Returns
        -------
        Belief or None
            None while the run only measures the noise.
        """
        fit, _, main = self._split(state)
        if not fit[kernels.BETTING]:
            return None
        design = self._on_rung(int(main[kernels.RUNG]))
        noise = np.maximum(fit[kernels.NOISE :][: design.spin.size], kernels.LEAKAGE * fit[kernels.WHITE_VAR])
        expected = fit[kernels.SPIN :][: design.spin.size]
        weights = expected / (noise * (noise + self.snr * expected))  # those of the Gaussian likelihood ratio
        return Belief(fit[kernels.WHITE_VAR], _frequencies(design), weights * design.spin / (weights @ expected))

    def outlook(self, density: Callable[[Array], Array]) -> Outlook:
        """What the test would make of noise with a known spectrum, once it had measured that spectrum well.

        Parameters
        ----------
        density
            Gives the noise's spectrum as recorded, at an array of frequencies in radians per sample. It is scaled so
            that white noise gives its variance.

        Returns
        -------
        Outlook
            The derived SNR, the blocks, and about how much longer the test takes than on white noise.

        Examples
        --------
        >>> outlook = BalancedSignal(signal=0.2, flip_prob=0.04).outlook(lambda omega: np.full(omega.size, 4.0))
        >>> round(outlook.snr, 3), outlook.head
        (0.01, 226)
        """

        def powers_on(rung: int) -> Array:
            design = self._on_rung(rung)
            powers = check.vector("density", density(_frequencies(design)))
            if powers.size != design.spin.size or not np.all((powers > 0) & np.isfinite(powers)) or rung > 80:
                raise ValueError("density must be positive and finite, and no steeper than 1/f² towards 0 Hz")
            return powers

        # The head, in which the noise is measured until a fit can be believed.
        rung = _FIRST_RUNG
        blocks = 1
        head = 0
        while True:
            length = self._on_rung(rung).length
            retry = self._retry_on(fit_noise(powers_on(rung), blocks, length), rung, blocks, False)
            if retry == rung:
                blocks *= 2
                continue
            head += blocks * length
            if retry is None:
                break
            rung = retry
            blocks = 1

        # The rung on which the run settles, once it has many blocks.
        tried = set()
        while rung not in tried:
            tried.add(rung)
            design = self._on_rung(rung)
            powers = powers_on(rung)
            noise = fit_noise(powers, 1000, design.length)
            white_var = _white_var(noise, design)
            rung = round(self._best_rung(noise, white_var, rung))

        omega = _frequencies(design)
        white = self.in_white_noise(white_var)
        # As the kernels do, raise the fit in each band that holds more than it.
        fitted = noise.spectrum(omega)
        starts = design.bands[:-1]
        excess = np.maximum(np.add.reduceat(powers, starts) / np.add.reduceat(fitted, starts), 1)
        hiding = np.maximum(fitted * np.repeat(excess, np.diff(design.bands)), kernels.LEAKAGE * white_var)
        mode_snrs = white.snr * white_var * design.spin * noise.passed(omega) / hiding
        pace = block_gains(mode_snrs, design.stake)[0] / design.length
        white_pace = block_gains(white.snr * white.design.spin, white.design.stake)[0] / white.block
        return Outlook(white.snr, white_pace / pace, design.length, head, Poles(noise.cutoff, noise.order))

    def drifts(self) -> tuple[float, float]:
        """A stand-in that does not depend on the unit, as the SNR is not known beforehand: those at an SNR of 1."""
        return self.in_white_noise(self.snr).drifts()

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """It has none until the noise is known. Ask `in_white_noise` or `white_equivalent` instead."""
        raise ValueError("the fixed size depends on the noise: ask it of in_white_noise(noise_var)")

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        return self.fixed_size(pfa, pmiss)


def _copy_evidence(member: BalancedSignal, state: Array, noise_var: float, twin: Balanced, twin_state: Array) -> None:
    """Give the `twin` the evidence and the estimate of `member`, as if it had measured `noise_var` in both channels."""
    main = member._split(state).main
    copy = twin._split(twin_state).main
    copy[kernels.LLR] = main[kernels.LLR]
    copy[kernels.RATIOS :] = main[kernels.RATIOS :]
    copy[kernels.ENERGY : kernels.BLOCKS] = main[kernels.ENERGY : kernels.BLOCKS]
    copy[kernels.MOMENTS : kernels.MOMENTS + 2] = noise_var * main[kernels.LENGTH]


def white_equivalent(stream: Stream) -> Stream | None:
    """A run of `BalancedSignal` as a run of `Balanced`, at the SNR per sample that it has derived.

    That SNR is signal² over the variance of the white noise that would hide the spin equally well, before the filter.
    Whatever needs an SNR, such as the fixed size or the time still to expect, can be asked of the result.

    Parameters
    ----------
    stream
        A run of a `BalancedSignal`, or of a `Bank` of them. A run of any other statistic is returned as it is.

    Returns
    -------
    Stream or None
        With the same length, evidence and thresholds. It is for reading, and not to be fed. None if the noise has not
        been measured yet. A member of a bank that has not measured it takes the figure of the nearest that has.

    Examples
    --------
    >>> from oscar_lib import SPRT
    >>> stream = SPRT(BalancedSignal(signal=0.2, flip_prob=0.04)).start()
    >>> print(white_equivalent(stream))
    None
    >>> _ = stream.update(*np.random.default_rng(1).normal(scale=2, size=(2, 20_000)))
    >>> round(white_equivalent(stream).test.statistic.snr, 2)
    0.01
    """
    statistic = stream.test.statistic
    members = members_of(statistic, stream.memory, stream.llr)
    signals = [member for member in members.statistics if isinstance(member, BalancedSignal)]
    if len(signals) < len(members.statistics):
        return stream
    measured = {
        member.flip_prob: float(state[kernels.WHITE_VAR])
        for member, state in zip(signals, members.states, strict=True)
        if state[kernels.WHITE_VAR]
    }
    if not measured:
        return None
    variances = [measured[min(measured, key=lambda p: abs(math.log(p / member.flip_prob)))] for member in signals]
    twins = [member.in_white_noise(variance) for member, variance in zip(signals, variances, strict=True)]
    equivalent: Statistic = Bank(twins, statistic.weights) if isinstance(statistic, Bank) else twins[0]

    result = replace(stream.test, statistic=equivalent).start()
    result.n = stream.n
    result.llr = stream.llr
    result.stopped = stream.stopped
    copies = members_of(equivalent, result.memory)
    copies.ratios[:] = members.ratios
    for each in zip(signals, members.states, variances, twins, copies.states, strict=True):
        _copy_evidence(*each)
    return result
