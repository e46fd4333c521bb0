"""The exact likelihood ratio of a two-state spin, by a forward filter.

Ting, Hero, Rugar, Yip and Fessler studied this likelihood for MRFM detection at a fixed sample size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.stats.base import Advance, Data, Progress, Statistic, Walk, design_snr, settle
from oscar_lib.stats.energy import Energy
from oscar_lib.stats.fisher import Fisher

from . import telegraph_kernels as forward
from .filtered import Filtered


def _in_phase_and_quadrature(data: Data) -> tuple[Array, Array]:
    return data[0], data[1] if len(data) == 2 else data[0][:0]


def _advance_team(
    models: Array, log_weights: Array, state: Array, data: Data, log_b: float, log_a: float, trace: Array
) -> Progress:
    team = state[: len(models)], state[len(models) :].reshape(-1, 3), models, log_weights
    return forward.advance_team(*_in_phase_and_quadrature(data), team, log_b, log_a, trace)


@dataclass(frozen=True)
class Telegraph(Statistic):
    """A spin at ±√(snr · noise_var), equally likely at first, that flips with `flip_prob` per sample.

    With ``noise_var=None`` it takes both channels and looks only at the angle of each (i, q) pair.
    The law of that angle does not depend on the noise level, so the ratio is still exact.
    """

    snr: float
    flip_prob: float
    noise_var: float | None = 1.0

    def __post_init__(self) -> None:
        flip_prob = check.probability("flip_prob", self.flip_prob, closed=True)
        settle(self, snr=design_snr(self.snr), flip_prob=flip_prob)
        if self.noise_var is not None:
            settle(self, noise_var=check.positive("noise_var", self.noise_var))

    @property
    def known_noise(self) -> float | None:
        return self.noise_var

    @property
    def spin(self) -> tuple[str, float]:
        return "telegraph", self.flip_prob

    def initial_state(self) -> Array:
        return np.array([0.5, 0.5, 0.0])

    @cached_property
    def _model(self) -> Array:
        return np.array([math.sqrt(self.snr) / math.sqrt(self.noise_var or 1.0), self.snr, self.flip_prob])

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        return forward.advance(*_in_phase_and_quadrature(data), state, self._model, log_b, log_a, trace)

    def teamed_with(self, members: Sequence[Statistic], log_weights: Array) -> Advance | None:
        models = [member._model for member in members if type(member) is Telegraph]
        return partial(_advance_team, np.array(models), log_weights) if len(models) == len(members) else None

    @property
    def _memory(self) -> float:
        """Σ r^(2|k|) over lags k ≠ 0, for the spin's correlation r = 1 - 2 flip_prob."""
        return (1 - 2 * self.flip_prob) ** 2 / max(2 * self.flip_prob * (1 - self.flip_prob), 1e-30)

    def drifts(self) -> tuple[float, float]:
        """Approximate: the continuous-time filter, set to the exact limit at low SNR."""
        return self._drifts

    @cached_property
    def _drifts(self) -> tuple[float, float]:
        # An angle keeps π/4 of a sample's information on the sign, and a quarter of that on the power.
        snr, lag_zero = (self.snr, 1.0) if self.noise_var else (self.snr * math.pi / 4, 4 / math.pi**2)
        stiffness = 1 / (snr * (lag_zero + self._memory))
        # The gain is ±snr/2 · E m², where m = tanh u is the filter's estimate of the spin.
        u = np.linspace(0, math.asinh(math.sqrt(40 / stiffness)), 801)[1::2]
        noise_only = np.exp(-stiffness * np.sinh(u) ** 2)
        down, up = (np.average(np.tanh(u) ** 2, weights=w) for w in (noise_only, noise_only * np.cosh(u) ** 2))
        return -snr / 2 * float(down), snr / 2 * float(up)

    def walk(self, true_snr: float) -> Walk:
        walk = super().walk(true_snr)
        if true_snr not in (0, self.snr):
            return walk
        # The steps are correlated over the spin's memory, and the drift is off by O(snr) of itself.
        return replace(walk, slack=20 * (1 + self._memory), doubt=2 * self.snr)

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the paper's fixed-size test, with or without a matched filter, in unfiltered samples."""
        plain = (Energy(self.snr) if self.noise_var else Fisher(self.snr)).fixed_size(pfa, pmiss)
        flip_prob = min(max(self.flip_prob, 1e-12), 0.5)
        return min(plain, Filtered(self.snr, flip_prob, self.noise_var).fixed_size(pfa, pmiss))
