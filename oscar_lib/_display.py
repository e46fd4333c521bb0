"""How results and progress appear to people."""

import os
import sys

from tqdm import tqdm


class Readable:
    """A result that shows its report, not its fields, in a notebook or at the prompt."""

    def __repr__(self) -> str:
        return str(self)


def progress_bar(total: float | None, unit: str, show: bool | None = None) -> tqdm:
    """A bar on standard error. By default it appears after a second, in a terminal or a notebook."""
    watched = (sys.stderr.isatty() or "ipykernel" in sys.modules) and not os.environ.get("TQDM_DISABLE")
    visible = watched if show is None else show
    return tqdm(total=total, unit=unit, unit_scale=True, disable=not visible, delay=0 if show else 1, leave=False)


def significant(value: float, digits: int) -> float:
    """The `value`, rounded to that many significant `digits`."""
    return float(f"{value:.{digits}g}")


def duration(seconds: float) -> str:
    """A time in the largest unit that suits it."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"


def samples(n: float, rate: float | None) -> str:
    """A number of samples, with its duration where the rate is known."""
    number = f"{n:,.0f}" if n >= 1000 or n == int(n) else f"{n:.1f}"
    return number if rate is None else f"{number} ({duration(n / rate)})"


def printable(text: str) -> str:
    """Text from a user's file with control characters escaped, safe for one terminal line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
