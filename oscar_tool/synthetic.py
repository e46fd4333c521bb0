"""Simulated recordings, written in chunks."""

import json
import math
import os
import sys
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._display import progress_bar
from oscar_lib._files import PathLike, atomic
from oscar_lib._version import __version__
from oscar_lib.models import CHUNK, Baseband, Cantilever
from oscar_lib.noise import NOISES

_COLUMNS = {"baseband": ("i", "q"), "frequency": ("frequency",), "cantilever": ("z",)}
_DELIMITERS = {".csv": ",", ".txt": "\t", ".tsv": "\t"}


def _write_text(file: IO[bytes], delimiter: str, blocks: Iterable[Array], about: dict[str, Any]) -> None:
    import pyarrow as pa
    from pyarrow import csv

    names, done = ("time", *_COLUMNS[about["stage"]]), 0
    file.write(f"# {json.dumps(about)}\n{delimiter.join(names)}\n".encode())
    for block in blocks:
        table = pa.table([(done + np.arange(len(block))) / about["rate"], *block.T], names=names)
        csv.write_csv(table, file, csv.WriteOptions(include_header=False, delimiter=delimiter))
        done += len(block)


def _write_npy(file: IO[bytes], shape: tuple[int, int], blocks: Iterable[Array]) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    for block in blocks:
        file.write(block.astype("<f8").tobytes())


def _write(path: Path, suffix: str, blocks: Iterable[Array], about: dict[str, Any]) -> None:
    names = _COLUMNS[about["stage"]]
    shape = about["samples"], len(names)
    if suffix in (".h5", ".hdf5"):
        import h5py

        with h5py.File(path, "w") as h5:
            h5.attrs.update(
                {key: value for key, value in about.items() if value is not None} | {"seed": str(about["seed"])}
            )
            columns, done = [h5.create_dataset(name, shape[:1], "f8") for name in names], 0
            for block in blocks:
                for column, values in zip(columns, block.T, strict=True):
                    column[done : done + len(block)] = values
                done += len(block)
    elif suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            with archive.open("data.npy", "w", force_zip64=True) as member:
                _write_npy(member, shape, blocks)
            for key, value in {
                "rate": about["rate"],
                "format_version": 1,
                "about": json.dumps(about),
            }.items():
                with archive.open(f"{key}.npy", "w") as member:
                    np.save(member, value)
    else:
        with path.open("wb") as file:
            _write_npy(file, shape, blocks) if suffix == ".npy" else _write_text(
                file, _DELIMITERS[suffix], blocks, about
            )


def generate(
    path: PathLike,
    *,
    stage: str = "baseband",
    snr: float = 0.1,
    spin: bool = True,
    flip_prob: float = 0.04,
    noise_var: float = 1.0,
    model: str = "telegraph",
    samples: int | None = None,
    rate: float | None = None,
    t_skip: float = 0.005,
    carrier: float = 5500.0,
    amplitude: float = 1.0,
    readout_noise: float = 0.0,
    seed: int | None = None,
    noise: str = "white",
    phase_deg: float = 0.0,
) -> dict[str, Any]:
    """Write a simulated recording, and return the parameters that would write it again.

    `snr`, `flip_prob` and `noise_var` describe the baseband samples at every `stage`. For the two
    earlier stages that is one sample per reference period, with `noise_var` in Hz²; `t_skip` (s),
    `carrier` (Hz), `amplitude` and `readout_noise` are those of `models.Cantilever`.
    At baseband, `noise` names one of `noise.NOISES`, and `phase_deg` turns the spin towards the second channel.
    The suffix sets the format: .csv, .txt, .tsv, .npy, .npz or .h5; ``-`` is CSV on standard output.
    """
    stage, suffix = check.one_of("stage", stage, _COLUMNS), Path(path).suffix.lower()
    if os.fspath(path) != "-":
        check.one_of("the file's suffix", suffix, [*_DELIMITERS, ".npy", ".npz", ".h5", ".hdf5"])
    rate = check.positive(
        "rate", {"baseband": 100.0, "frequency": 1600.0}.get(stage, 20_000.0) if rate is None else rate
    )
    period = 2 * check.positive("t_skip", t_skip) * rate
    default = 100_000 if stage == "baseband" else round(period * (20_000 if stage == "frequency" else 5_000))
    total = check.count("samples", default if samples is None else samples)
    seed = int(np.random.default_rng().integers(2**32)) if seed is None else check.count("seed", seed, least=0)
    snr = check.non_negative("snr", snr) if spin else 0.0
    source = Baseband(
        snr, flip_prob, noise_var, model, seed, noise=check.one_of("noise", noise, NOISES), phase_deg=phase_deg
    )
    about = {"format_version": 1, "version": __version__, "stage": stage, "snr": snr, "flip_prob": flip_prob,
             "noise_var": noise_var, "model": model, "samples": total, "rate": rate, "seed": seed}  # fmt: skip
    chunks: Iterable[Array]
    if noise != "white" or phase_deg:
        if stage != "baseband":
            raise ValueError("--noise and --phase-deg are for --stage baseband")
        about |= {"noise": noise, "phase_deg": phase_deg}
    if stage == "baseband":
        chunks = (np.column_stack(source.draw(min(CHUNK, total - k), 2)) for k in range(0, total, CHUNK))
    else:
        if flip_prob >= 0.5 or model == "gaussian":
            raise ValueError(
                f"--stage {stage} needs a spin with memory: flip_prob below 0.5, and not the gaussian model"
            )
        about |= {
            "t_skip": t_skip,
            "carrier": carrier,
            "amplitude": amplitude,
            "readout_noise": readout_noise,
        }
        flip_rate = -math.log1p(-2 * flip_prob) / (4 * t_skip)
        shift, scatter = math.sqrt(snr * noise_var), math.sqrt(noise_var * period)
        cantilever = Cantilever(rate, carrier, t_skip, shift, flip_rate, scatter, amplitude, readout_noise, model)
        chunks = (
            (carrier + f for f in cantilever.deviation(total, seed))
            if stage == "frequency"
            else cantilever.output(total, seed)
        )

    def blocks() -> Iterator[Array]:
        with progress_bar(total, " samples") as bar:
            for chunk in chunks:
                yield chunk.reshape(len(chunk), -1)
                bar.update(len(chunk))

    if os.fspath(path) == "-":
        _write_text(sys.stdout.buffer, ",", blocks(), about)
    else:
        with atomic(path) as draft:
            _write(draft, suffix, blocks(), about)
    return about
