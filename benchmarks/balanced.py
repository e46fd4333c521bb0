"""The error rates and lengths of `Balanced` at -20 dB, on every simulated noise and at an unknown phase."""

from typing import Any

from oscar_lib import SPRT, simulate
from oscar_lib.noise import NOISES, Noise
from oscar_lib.plots import table
from oscar_methods import Balanced

TRIALS = 3000


def row(name: str, statistic: Balanced, **truth: Any) -> dict[str, Any]:
    h0, h1 = (simulate(SPRT(statistic), snr, TRIALS, seed, **truth) for seed, snr in enumerate((0.0, statistic.snr)))
    return {
        "noise": name, "false alarms": f"{h0.p_accept_h1:.3f} ± {h0.p_se:.3f}",
        "misses": f"{1 - h1.p_accept_h1:.3f} ± {h1.p_se:.3f}",
        "ASN, H0": f"{h0.asn:,.0f} ± {h0.asn_se:,.0f}", "ASN, H1": f"{h1.asn:,.0f} ± {h1.asn_se:,.0f}",
    }  # fmt: skip


def main() -> None:
    noises = NOISES | {"level, period 100,000": Noise(swing=0.3, swing_period=1e5)}
    rows = [
        row(name, Balanced(0.05 if name == "lockin" else 0.01, 0.04), noise=noise) for name, noise in noises.items()
    ]
    rows.append(row("white, any phase, spin at 50°", Balanced(0.01, 0.04, any_phase=True), phase_deg=50.6))
    print(table(rows))


if __name__ == "__main__":
    main()
