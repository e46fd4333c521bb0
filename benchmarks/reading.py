"""Reading takes time in proportion to size, however a file is laid out.

Each row compares the CPU time of `info` on an awkward layout with that on a usual layout of the same samples.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import nptdms
import numpy as np

from oscar_tool import info

SAMPLES = 20_000_000
Writer = Callable[[Path, np.ndarray], None]


def hdf5(chunk: int) -> Writer:
    """One compressed HDF5 dataset, in chunks of `chunk` samples."""

    def write(path: Path, x: np.ndarray) -> None:
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=x, chunks=(chunk,), compression="gzip", compression_opts=1)

    return write


def tdms(segments: int) -> Writer:
    """One TDMS channel, in this many `segments`."""

    def write(path: Path, x: np.ndarray) -> None:
        with nptdms.TdmsWriter(path) as writer:
            for part in np.split(x, segments):
                writer.write_segment([nptdms.ChannelObject("g", "x", part, {"wf_increment": 1e-3})])

    return write


def text(columns: int) -> Writer:
    """A CSV file with this many `columns`."""
    return lambda path, x: np.savetxt(path, x.reshape(-1, columns), fmt="%.5f", delimiter=",")


def npz(channels: int) -> Writer:
    """A compressed .npz file with one matrix, whose rows are its `channels`."""

    def write(path: Path, x: np.ndarray) -> None:
        with path.open("wb") as file:
            np.savez_compressed(file, x=x.reshape(channels, -1))

    return write


def seconds(write: Writer, x: np.ndarray) -> float:
    """The least CPU time of three summaries of the samples `x`. The summary must agree with the samples."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "data"), x)
        times = []
        for _ in range(3):
            start = time.process_time()
            channels = info(path).channels
            times.append(time.process_time() - start)
    if sum(c.n for c in channels) != x.size or abs(np.mean([c.mean or 0.0 for c in channels]) - x.mean()) > 1e-6:
        raise SystemExit("the summary disagrees with the samples")
    return min(times)


def main() -> None:
    """Print the comparisons as a Markdown table."""
    x = np.random.default_rng(1).standard_normal(SAMPLES).round(3)
    cases = [
        ("HDF5, one compressed chunk", "chunks of 1e5", hdf5(SAMPLES), hdf5(100_000), SAMPLES),
        ("TDMS, one segment", "200 segments", tdms(1), tdms(200), SAMPLES),
        ("CSV, 300 rows of 4096 columns", "4 columns", text(4096), text(4), 300 * 4096),
        ("npz, 500 compressed channels in rows", "2 channels", npz(500), npz(2), 2_000_000),
    ]
    print("| `info` of | against | values | s | their s | ratio |\n" + "|---" * 6 + "|")
    for name, rival, awkward, usual, size in cases:
        ours = seconds(awkward, x[:size])
        theirs = seconds(usual, x[:size])
        print(f"| {name} | {rival} | {size:.1e} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |", flush=True)
    narrow, wide = (seconds(text(columns), x[: 300 * columns]) for columns in (1024, 4096))
    print(f"Each column has a fixed cost: at 300 rows, 4 times the columns take {wide / narrow:.1f} times as long.")


if __name__ == "__main__":
    main()
