"""The options of a detection, which the command line, the JSON report and the state file share."""

import math
from dataclasses import dataclass
from typing import Any

from oscar_lib import _checks as check
from oscar_lib import physical
from oscar_lib.chain.correlator import REFERENCES, TURN_EVERY
from oscar_lib.chain.lowpass import subsampling
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic, settle
from oscar_lib.stats.energy import Energy
from oscar_lib.stats.fisher import Fisher
from oscar_methods.stats.balanced import Balanced
from oscar_methods.stats.balanced_signal import BalancedSignal
from oscar_methods.stats.bank import FLIP_PROBS, SNR_FACTORS, Bank
from oscar_methods.stats.catalogue import TESTS
from oscar_methods.stats.filtered import Filtered
from oscar_methods.stats.telegraph import Telegraph

from ..options import STAGES
from .front import Front, default_out_rates, power_after_flips

MEMBERS = {"telegraphs": Telegraph, "filters": Filtered}
#: A spin is provisional until this many times the samples that found it have been checked. Measured, on 1/f noise in
#: one channel, which is the look-alike that takes longest to show.
CONFIRM = 10
_LEAST_SHARE = 0.05  # chosen: a chain that keeps less of the spin than this is taken for a mistake


@dataclass(frozen=True)
class Settings:
    """A test and the chain before it. Each field is the option of `oscar_tool.detect` with the same name.

    `snr`, `noise_var`, `flip_prob` and `max_samples` refer to the samples that the test sees. `snr` and `signal` are
    what a lossless frequency estimator and correlator would give it; `arriving_power` allows for the real ones.

    If the user asked in their own units, `signal` is what reaches the record: it is in the unit of the tested samples,
    and has been multiplied by any `response`. `snr` and `flip_prob` then hold what was derived from `signal` and
    `correlation_time`. `snr` is None if the test measures the noise itself.

    State files hold these fields by name, so none may be renamed.
    """

    snr: float | None
    test: str | None = None
    pfa: float = 0.02
    pmiss: float = 0.02
    noise_var: float | None = None
    flip_prob: float | tuple[float, ...] | None = None
    snr_factors: tuple[float, ...] | None = None
    bank_of: str | None = None
    max_samples: int | None = None
    calibrate: bool = False
    stage: str = "baseband"
    t_skip: float | None = None
    t_zero: float = 0.0
    out_rate: float | None = None
    carrier: float | None = None
    estimator: str = "lockin"
    cutoff: float | None = None
    any_phase: bool = False
    match_gains: bool = False
    signal: float | None = None
    correlation_time: tuple[float, ...] | None = None
    reference: str = "square"
    response: float | None = None

    def __post_init__(self) -> None:
        self._settle_numbers()
        self._settle_test()
        self._check_test()
        self._check_chain()
        SPRT(self.statistic(), self.pfa, self.pmiss)  # these check their own arguments

    def _settle_numbers(self) -> None:
        """Check each number, and store it as a plain float or tuple, so that stored settings compare equal."""
        for name in ("snr", "pfa", "pmiss", "t_zero", "carrier", "cutoff"):
            if getattr(self, name) is not None:
                settle(self, **{name: check.finite(name, getattr(self, name))})
        for name in ("noise_var", "t_skip", "out_rate", "signal", "response"):
            if getattr(self, name) is not None:
                settle(self, **{name: check.positive(name, getattr(self, name))})
        for name in ("flip_prob", "snr_factors", "correlation_time"):
            if getattr(self, name) is not None:
                settle(self, **{name: tuple(check.vector(name, getattr(self, name)).tolist())})
        if self.max_samples is not None:
            settle(self, max_samples=check.count("max_samples", self.max_samples))

    def _settle_test(self) -> None:
        """Fill in the test, and the defaults that depend on it."""
        settle(self, test=check.one_of("test", self.test or self._usual_test(), TESTS))
        if self.test in ("bank", "balanced"):
            settle(self, flip_prob=self.flip_prob or FLIP_PROBS)
        if self.test == "bank":
            settle(self, snr_factors=self.snr_factors or SNR_FACTORS)
            settle(self, bank_of=check.one_of("bank_of", self.bank_of or "telegraphs", MEMBERS))

    def _usual_test(self) -> str:
        if self.signal or self.any_phase or self.match_gains:
            return "balanced"
        return "fisher" if self.noise_var is None else "energy"

    def _check_test(self) -> None:
        if self.snr is None and self.signal is None:
            raise ValueError("say how weak a spin to look for: give one of --signal, --snr and --snr-db")
        if self.bank_of and self.test != "bank":
            raise ValueError("--bank-of needs --test bank")
        if self.snr_factors and self.test not in ("bank", "balanced"):
            raise ValueError("--snr-factors needs --test bank or --test balanced")
        if self.any_phase and self.test != "balanced":
            raise ValueError("--any-phase needs --test balanced")
        if self.match_gains and self.test != "balanced":
            raise ValueError("--match-gains needs --test balanced")
        if self.test == "telegraph" and len(self.flip_probs) != 1:
            raise ValueError(
                "--test telegraph needs one --correlation-time or one --flip-prob; if it is unknown, use --test bank"
            )
        if self.test == "energy" and self.noise_var is None:
            instead = "leave out --test" if self.signal else "use --test fisher"
            raise ValueError(f"--test energy needs --noise-var; if it is unknown, {instead}")
        if self.snr is None and self.test != "balanced":
            raise ValueError(
                f"--test {self.test} cannot measure the noise, which --signal needs: "
                "give --noise-var, or leave out --test"
            )
        if self.signal and self.test == "balanced" and self.calibrate:
            raise ValueError(
                "--calibrate needs the SNR beforehand, but with --signal the balanced test measures it: "
                "leave out --calibrate, or give --snr"
            )

    def _check_chain(self) -> None:
        settle(self, stage=check.one_of("stage", self.stage, STAGES))
        settle(self, reference=check.one_of("reference", self.reference, REFERENCES))
        if self.stage == "baseband" and (self.t_skip is not None or self.t_zero or self.reference != "square"):
            raise ValueError("--reference, --t-skip and --t-zero go with --stage frequency or --stage cantilever")
        if self.response and not self.signal:
            raise ValueError("--response goes with --signal: --snr is already that of the spin in the record")
        if self.stage != "baseband" and self.t_skip is None:
            raise ValueError(f"--stage {self.stage} needs --t-skip, the time between reversals in seconds")
        if self.stage != "cantilever" and (self.out_rate or self.carrier or self.estimator != "lockin"):
            raise ValueError("--out-rate, --carrier and --estimator need --stage cantilever")
        if self.signal and self.cutoff is not None:
            raise ValueError("--cutoff changes the size of the signal: leave it out, or give --snr after that filter")

    @property
    def flip_probs(self) -> tuple[float, ...]:
        """`flip_prob` as a tuple, which is empty if none was given."""
        return self.flip_prob if isinstance(self.flip_prob, tuple) else ()

    @property
    def doubts(self) -> list[str]:
        """Warnings that the error rates may not hold, which follow from these settings alone."""
        # Derived: beyond this, averaging over a sample takes more than a quarter of the spin's power.
        if self.correlation_time and max(self.flip_probs) > physical.flip_prob(correlation_time=1, rate=1):
            remedy = "reverse the spin more often" if self.t_skip else "sample faster"
            return [
                "the correlation time is shorter than one tested sample, so averaging within a sample weakens the "
                f"spin, and it may be missed: {remedy}"
            ]
        return []

    @property
    def power(self) -> float:
        """The weakest spin's power, as the statistic takes it: the SNR, or signal² if it measures the noise."""
        if self.snr is not None:
            return self.snr
        assert self.signal
        return self.signal**2

    def statistic(self, power: float | None = None) -> Statistic:
        """The statistic that these settings name, designed for a spin of that `power`, by default their own."""
        power = self.power if power is None else power
        if self.test == "energy":
            return Energy(power, self.noise_var or math.nan)
        if self.test == "fisher":
            return Fisher(power)
        if self.test == "telegraph":
            return Telegraph(power, self.flip_probs[0], self.noise_var)
        factors = self.snr_factors or (1.0,)
        if self.test == "bank":
            return Bank.grid(power, self.flip_probs, factors, self.noise_var, MEMBERS[self.bank_of or ""])
        if len(self.flip_probs) == 1 and factors == (1.0,):
            return self._balanced(check.positive("snr", power), self.flip_probs[0])
        return Bank.grid(power, self.flip_probs, factors, member=self._balanced)

    def _balanced(self, power: float, flip_prob: float) -> Statistic:
        options: dict[str, Any] = {"any_phase": self.any_phase, "match_gains": self.match_gains}
        if self.snr is None:
            return BalancedSignal(math.sqrt(power), flip_prob, **options)
        return Balanced(power, flip_prob, **options)

    def sprt(self) -> SPRT:
        """The whole test, calibrated if that was asked for."""
        return self.calibrated(SPRT(self.statistic(), self.pfa, self.pmiss, self.max_samples))

    def calibrated(self, test: SPRT) -> SPRT:
        """`test` with calibrated thresholds if that was asked for, and otherwise as it is."""
        if not self.calibrate:
            return test
        from oscar_methods.planning.calibration import calibrate  # slow to import

        return calibrate(test)

    def out_rates(self, rate: float | None) -> list[float | None]:
        """The output rates that the frequency estimator may run at, for a recording of that `rate`.

        They are in Hz, best first. If there is no estimator, the only entry is None.
        """
        if self.t_skip and rate is None:
            raise ValueError(f"--stage {self.stage} needs the sample rate, which is not in the file: give --rate")
        if self.stage != "cantilever" or self.out_rate:
            return [self.out_rate]
        return list(default_out_rates(rate or 0.0, self.t_skip or 0.0, self.estimator))

    def front(self, rate: float | None, out_rate: float | None) -> Front:
        """A new frequency estimator and correlator, for a recording of that `rate` and one of its `out_rates`."""
        timing = rate or 0.0, self.t_skip or 0.0, self.t_zero
        return Front(*timing, out_rate, self.estimator, self.carrier, self.any_phase, self.reference)

    def arriving_power(self, front: Front, control: bool = False) -> float:
        """What is left of `power` behind the frequency estimator and the correlator.

        Parameters
        ----------
        front
            Those two.
        control
            Whether the second channel is a recording of its own, into which the spin cannot leak.

        Returns
        -------
        float
            In the terms of `power`. With `any_phase` it is for the least favourable `t_zero`.
        """
        kept = front.kept_at_worst() if self.any_phase else front.kept()
        against_quadrature = self.statistic().channels == 2 and not control
        if self.snr is None:  # the test will measure the noise that arrives, so only the spin's share matters
            power = self.power * kept.spin(against_quadrature)
        elif self.test in ("energy", "fisher") and self.cutoff is None:
            # A flip within a period cancels part of it. The tests that follow the spin lose nothing by that.
            power = kept.snr(self.snr * power_after_flips(max(self.flip_probs, default=0.0)), against_quadrature)
        else:
            power = kept.snr(self.snr, against_quadrature)
        if power < _LEAST_SHARE * self.power:
            raise ValueError("the correlator keeps almost none of the spin: give it more samples per --t-skip")
        return power

    def tested_rate(self, rate: float | None) -> float | None:
        """The rate of the samples that the test sees, for a recording of that `rate`. Both are in Hz, or unknown."""
        if self.t_skip is not None:
            slip = 1 / (4 * TURN_EVERY) if self.any_phase else 0.0  # periods lost in each, where the windows turn
            rate = physical.baseband_rate(self.t_skip * (1 + slip))
        if rate is None or self.cutoff is None:
            return rate
        return rate / subsampling(self.cutoff)
