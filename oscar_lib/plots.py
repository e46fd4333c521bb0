"""One style for every figure, a test's thresholds, and saving figures with their numbers."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from . import _moved
from ._extras import needs
from ._files import PathLike, atomic, check_target
from .sprt import SPRT

with needs("plot"):
    import matplotlib as mpl
    from cycler import cycler
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which stay distinct under the common forms of colour blindness.
COLOURS = BLUE, RED, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS), "axes.spines.top": False, "axes.spines.right": False,
    "axes.titlesize": 10, "font.size": 9.5, "legend.frameon": False, "legend.fontsize": 9,
    "figure.constrained_layout.use": True, "figure.figsize": (8.5, 3.6), "figure.dpi": 90, "savefig.dpi": 150,
    "lines.linewidth": 1.5, "lines.markersize": 4, "errorbar.capsize": 2, "svg.hashsalt": "oscar",
}  # fmt: skip
_NO_DATES: dict[str, dict[str, None]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
Row = Mapping[str, Any]


def use_style() -> None:
    mpl.rcParams.update(STYLE)


def draw_thresholds(ax: Axes, test: SPRT) -> None:
    """The two thresholds, labelled, and the deadline if it is in view."""
    for level, text, side in (
        (test.log_a, "accept H1: spin", "bottom"),
        (test.log_b, "accept H0: no spin", "top"),
    ):
        ax.axhline(level, color="0.3", linestyle="--", linewidth=1)
        shift = (0, 2 if side == "bottom" else -3)
        ax.annotate(
            text,
            (0.01, level),
            xytext=shift,
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va=side,
        )
    if test.max_samples is not None and test.max_samples <= ax.get_xlim()[1]:
        ax.axvline(test.max_samples, color="0.3", linestyle=":", linewidth=1)
    ax.margins(y=0.12)
    ax.set(xlabel="tested samples", ylabel="log-likelihood ratio")


def picture_format(path: PathLike) -> str:
    """The format that a path asks for, if it can be written."""
    check_target(path)
    return check.one_of("the picture's suffix", Path(path).suffix.lower().lstrip("."), _NO_DATES)


def save_picture(figure: Figure, path: PathLike) -> None:
    kind = picture_format(path)
    with atomic(path) as draft:
        figure.savefig(draft, format=kind, metadata=_NO_DATES[kind])


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if digits < 6 and 1e3 <= abs(float(value)) < 1e12 else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def rows_of(**columns: ArrayLike) -> list[Row]:
    """Rows from columns; a single value is repeated."""
    arrays = np.broadcast_arrays(*(np.atleast_1d(column) for column in columns.values()))
    return [dict(zip(columns, values, strict=True)) for values in zip(*arrays, strict=True)]


def column(rows: Iterable[Row], name: str, **where: Any) -> np.ndarray:
    """One column of the rows that match `where`."""
    return np.array([row[name] for row in rows if all(row.get(key) == value for key, value in where.items())])


def _grid(rows: Sequence[Row], digits: int) -> list[list[str]]:
    names = list(dict.fromkeys(name for row in rows for name in row))
    return [names, *([_cell(row.get(name), digits) for name in names] for row in rows)]


def table(rows: Sequence[Row], digits: int = 4) -> str:
    """Rows as an aligned Markdown table, at a precision that repeats across machines."""
    grid = _grid(rows, digits)
    widths = [max(map(len, cells)) for cells in zip(*grid, strict=True)]
    grid.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in grid)


def save(figure: Figure | None, folder: PathLike, name: str, rows: Sequence[Row]) -> None:
    """Write `name`.png and `name`.pdf, and the numbers behind them as `name`.csv."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    if figure is not None:
        for kind in ("png", "pdf"):
            save_picture(figure, Path(folder, f"{name}.{kind}"))
            figure.set_layout_engine("none")  # the first picture has settled the layout
    with atomic(Path(folder, f"{name}.csv")) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(_grid(rows, 6))


__getattr__ = partial(_moved.attribute, __name__)
