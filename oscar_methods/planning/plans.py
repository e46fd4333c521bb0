"""How long to integrate."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from typing import Any

from oscar_lib import _checks as check
from oscar_lib._display import Readable, samples
from oscar_lib._version import __version__
from oscar_lib.sprt import SPRT, fixed_sample_size

from ..stats.bank import Bank
from .performance import performance


@dataclass(frozen=True)
class Outlook:
    """What to expect under one hypothesis, in samples."""

    asn: float
    asn_error: float
    median: int
    q95: int
    error: float  #: achieved probability of the wrong decision
    error_se: float  #: its standard error, or estimated error if it was computed
    rse: float  #: fixed-size length over `asn`
    method: str


@dataclass(frozen=True, repr=False)
class Plan(Readable):
    """The stopping time and errors of a test under both hypotheses."""

    test: SPRT
    rate: float | None
    fixed_n: int
    h0: Outlook
    h1: Outlook
    true_snr: float | None = None  #: of the spin under H1, where it is not the designed one
    true_flip_prob: float | None = None
    noise: str = "white"

    @property
    def method(self) -> str:
        return self.h0.method if self.h0.method == self.h1.method else f"H0: {self.h0.method}; H1: {self.h1.method}"

    @property
    def fixed_method(self) -> str:
        return "exact" if self.test.statistic.by_energy else "the paper's fixed-size test, approximate"

    @property
    def own_fixed_n(self) -> int:
        """Length of a fixed-size test on the same statistic. Against this, all that is saved is by stopping early."""
        return self.test.statistic.own_fixed_size(self.test.pfa, self.test.pmiss)

    @property
    def _spin(self) -> str:
        snr, flip_prob = self.true_snr, self.true_flip_prob
        statistic = self.test.statistic
        if snr is None and flip_prob is None and not isinstance(statistic, Bank):
            return ""
        flip_prob = statistic.spin[1] if flip_prob is None and not statistic.by_energy else flip_prob
        flips = "" if flip_prob is None else f" and flip probability {flip_prob:.3g}"
        return f"\nThe spin under H1 has SNR {statistic.snr if snr is None else snr:.3g}{flips}"

    @property
    def warnings(self) -> list[str]:
        pairs = (self.h0, self.test.pfa), (self.h1, self.test.pmiss)
        if all(h.error - 3 * h.error_se < 1.05 * allowed for h, allowed in pairs):
            return []
        if self.true_snr is not None or self.true_flip_prob is not None:
            return ["the achieved errors exceed the allowed ones: design the test for this spin, or calibrate it"]
        return [
            "the achieved errors exceed the allowed ones, so this is no match for the fixed-size test; calibrate it"
        ]

    def to_dict(self) -> dict[str, Any]:
        """What ``oscar plan --json`` prints."""
        test = self.test

        def seconds(n: float) -> float | None:
            return None if self.rate is None else n / self.rate

        def timed(outlook: Outlook) -> dict[str, Any]:
            fields = asdict(outlook)
            return fields | {f"{key}_seconds": seconds(fields[key]) for key in ("asn", "median", "q95")}

        return {
            "format_version": 1, "version": __version__, "statistic": repr(test.statistic),
            "pfa": test.pfa, "pmiss": test.pmiss, "max_samples": test.max_samples, "rate": self.rate,
            "log_a": test.log_a, "log_b": test.log_b, "method": self.method,
            "fixed_n": self.fixed_n, "fixed_seconds": seconds(self.fixed_n), "fixed_method": self.fixed_method,
            "own_fixed_n": self.own_fixed_n, "own_fixed_seconds": seconds(self.own_fixed_n),
            "true_snr": self.true_snr, "true_flip_prob": self.true_flip_prob, "noise": self.noise,
            "h0": timed(self.h0), "h1": timed(self.h1), "warnings": self.warnings,
        }  # fmt: skip

    def __str__(self) -> str:
        test, both = self.test, (self.h0, self.h1)
        rows = [
            ("", "no spin (H0)", "spin (H1)"),
            ("expected samples", *(samples(h.asn, self.rate) for h in both)),
            ("half stop by", *(samples(h.median, self.rate) for h in both)),
            ("95% stop by", *(samples(h.q95, self.rate) for h in both)),
            ("error allowed", f"{test.pfa:.3g}", f"{test.pmiss:.3g}"),
            (
                "error achieved",
                *(f"{h.error:.3g}" + (f" ± {h.error_se:.1g}" if h.error_se > 0.01 * h.error else "") for h in both),
            ),
            ("fixed / expected", *(f"{h.rse:.2f}" for h in both)),
        ]
        fixed = f"Samples for a fixed-size test: {samples(self.fixed_n, self.rate)}; {self.fixed_method}"
        if self.own_fixed_n != self.fixed_n:
            fixed += f"\nFor one on this same statistic: {samples(self.own_fixed_n, self.rate)}; approximate"
            rows[-1] = ("paper's / expected", *rows[-1][1:])
            rows.append(("same / expected", *(f"{self.own_fixed_n / h.asn:.2f}" for h in both)))
        width = max(len(row[1]) for row in rows) + 3
        deadline = f", deadline {samples(test.max_samples, self.rate)}" if test.max_samples else ""
        return "\n".join([
            str(test.statistic),
            f"Thresholds: log B = {test.log_b:.3f}, log A = {test.log_a:.3f}{deadline}",
            fixed + self._spin,
            "",
            *(f"{label:<19}{h0:<{width}}{h1}" for label, h0, h1 in rows),
            "",
            f"In {self.noise} noise. " * (self.noise != "white" or test.statistic.blockwise) + f"Method: {self.method}",
        ])  # fmt: skip


def plan(
    test: SPRT,
    rate: float | None = None,
    *,
    trials: int | None = None,
    rng: int = 0,
    true_snr: float | None = None,
    true_flip_prob: float | None = None,
    noise: str = "white",
) -> Plan:
    """`performance` under both hypotheses; `rate`, of the tested samples in Hz, adds durations.

    The spin under H1 is the designed one, for a bank its weakest, unless `true_snr` or `true_flip_prob` is given.
    `noise` is one of `noise.NOISES`; any but white means plain simulation.
    """
    rate, fixed_n = None if rate is None else check.positive("rate", rate), fixed_sample_size(test)
    spin_snr = test.statistic.snr if true_snr is None else check.positive("true_snr", true_snr)

    def outlook(snr: float) -> Outlook:
        p = performance(test, snr, true_flip_prob=true_flip_prob, noise=noise, trials=trials, rng=rng)
        error = p.p_accept_h0 if snr else p.p_accept_h1
        return Outlook(
            p.asn, p.asn_error, p.quantile(0.5), p.quantile(0.95), error, p.p_error, fixed_n / p.asn, p.method
        )

    # Where each takes seconds and shares little with the other, the two hypotheses run side by side.
    side_by_side = trials is None and noise == "white" and (test.statistic.cost > 1 or test.statistic.blockwise)
    with ThreadPoolExecutor(2) as pool:
        h0, h1 = (pool.map if side_by_side else map)(outlook, (0.0, spin_snr))
    return Plan(test, rate, fixed_n, h0, h1, true_snr, true_flip_prob, noise)
