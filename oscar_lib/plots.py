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
_ERROR_COLOURS = {1e-6: "black", 0.001: PURPLE, 0.01: SKY, 0.02: BLUE, 0.05: GREEN, 0.15: ORANGE, 0.3: RED}
STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS), "axes.spines.top": False, "axes.spines.right": False,
    "axes.titlesize": "medium", "figure.titlesize": "medium", "figure.labelsize": "medium",
    "font.size": 9.5, "legend.frameon": False,
    "figure.constrained_layout.use": True, "figure.figsize": (8.5, 3.6), "figure.dpi": 90, "savefig.dpi": 150,
    "lines.linewidth": 1.5, "lines.markersize": 4, "errorbar.capsize": 2, "svg.hashsalt": "oscar",
}  # fmt: skip
_NO_DATES: dict[str, dict[str, None]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_CSV_DIGITS = 6  # significant figures; few enough to repeat across machines
Row = Mapping[str, Any]  #: one line of a figure's numbers, by the name of the column


def use_style() -> None:
    """Give all later matplotlib figures the compendium's colours and sizes."""
    mpl.rcParams.update(STYLE)


def error_colour(level: float) -> str:
    """The colour of an error `level` in every figure. One between the usual levels gets a blend of their colours."""
    colours = mpl.colors.to_rgba_array(list(_ERROR_COLOURS.values()))
    red, green, blue, _ = (np.interp(np.log(level), np.log(list(_ERROR_COLOURS)), part) for part in colours.T)
    return mpl.colors.to_hex((red, green, blue))


def draw_thresholds(ax: Axes, test: SPRT) -> None:
    """Draw the two thresholds of `test` on the axes `ax`, with labels, and its deadline if that is in view."""
    placing: Any = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    for level in (test.log_a, test.log_b):
        ax.axhline(level, color="0.3", linestyle="--", linewidth=1)
    ax.annotate("accept H1: spin", (0.01, test.log_a), xytext=(0, 2), va="bottom", **placing)
    ax.annotate("accept H0: no spin", (0.01, test.log_b), xytext=(0, -3), va="top", **placing)
    if test.max_samples is not None and test.max_samples <= ax.get_xlim()[1]:
        ax.axvline(test.max_samples, color="0.3", linestyle=":", linewidth=1)
    ax.margins(y=0.12)
    ax.set(xlabel="tested samples", ylabel="log-likelihood ratio")


def picture_format(path: PathLike) -> str:
    """The format that the suffix of `path` asks for, if it can be written."""
    check_target(path)
    return check.one_of("the picture's suffix", Path(path).suffix.lower().lstrip("."), _NO_DATES)


def save_picture(figure: Figure, path: PathLike) -> None:
    """Write `figure` to `path` without a date, so that the same figure always gives the same bytes."""
    kind = picture_format(path)
    with atomic(path) as draft:
        figure.savefig(draft, format=kind, metadata=_NO_DATES[kind])


def _cell(value: Any, digits: int) -> str:
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    if digits < _CSV_DIGITS and 1e3 <= abs(float(value)) < 1e12:  # people read 12,345 more easily than 1.23e+04
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def rows_of(**columns: ArrayLike) -> list[Row]:
    """A list of rows from named `columns`. A single value is repeated in every row."""
    arrays = np.broadcast_arrays(*(np.atleast_1d(column) for column in columns.values()))
    return [dict(zip(columns, values, strict=True)) for values in zip(*arrays, strict=True)]


def column(rows: Iterable[Row], name: str, **where: Any) -> np.ndarray:
    """The column `name` of those `rows` that have all the values given in `where`."""
    return np.array([row[name] for row in rows if all(row.get(key) == value for key, value in where.items())])


def _grid(rows: Sequence[Row], digits: int) -> list[list[str]]:
    names = list(dict.fromkeys(name for row in rows for name in row))
    return [names, *([_cell(row.get(name), digits) for name in names] for row in rows)]


def table(rows: Sequence[Row], digits: int = 4) -> str:
    """The `rows` as an aligned Markdown table, with numbers to `digits` significant figures."""
    grid = _grid(rows, digits)
    widths = [max(map(len, cells)) for cells in zip(*grid, strict=True)]
    grid.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in grid)


def _as_typed(value: Any) -> str:
    """A parameter as a command line gives it, with all its digits."""
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return "" if value is None else str(value)


def save(
    figure: Figure | None, folder: PathLike, name: str, rows: Sequence[Row], parameters: Row | None = None
) -> None:
    """Write `figure` into `folder` as `name`.png and `name`.pdf, and the `rows` behind it as `name`.csv.

    Every row ends with the `parameters`, each in a column ``param_<name>``, so that the files of a sweep can be joined.
    """
    made_with = {f"param_{key}": _as_typed(value) for key, value in (parameters or {}).items()}
    headings, *lines = _grid(rows, _CSV_DIGITS)
    grid = [[*headings, *made_with], *([*line, *made_with.values()] for line in lines)]
    Path(folder).mkdir(parents=True, exist_ok=True)
    if figure is not None:
        for kind in ("png", "pdf"):
            save_picture(figure, Path(folder, f"{name}.{kind}"))
            figure.set_layout_engine("none")  # the first picture has settled the layout
    with atomic(Path(folder, f"{name}.csv")) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(grid)


__getattr__ = partial(_moved.attribute, __name__)
