"""Simulated recordings, written in chunks so that their length is limited only by the disk."""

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
from oscar_lib import physical
from oscar_lib._checks import Array
from oscar_lib._display import progress_bar
from oscar_lib._files import PathLike, atomic
from oscar_lib._version import __version__
from oscar_lib.models import CHUNK, Baseband, Cantilever
from oscar_lib.noise import NOISES

from .physical_options import PhysicalOptions
from .quantities import Given

About = dict[str, Any]  # the parameters of a recording, which are stored with it

_COLUMNS = {"baseband": ("i", "q"), "frequency": ("frequency",), "cantilever": ("z",)}
_DELIMITERS = {".csv": ",", ".txt": "\t", ".tsv": "\t"}
_SUFFIXES = (*_DELIMITERS, ".npy", ".npz", ".h5", ".hdf5")
# The defaults of each stage are chosen to give a file of at most a million samples, which decides a test at SNR 0.1.
_RATES = {"baseband": 100.0, "frequency": 1600.0, "cantilever": 20_000.0}  # Hz
_BASEBAND_SAMPLES = {"baseband": 100_000, "frequency": 20_000, "cantilever": 5_000}
_SNR = 0.1
_FLIP_PROB = 0.04
_NOISE_VAR = 1.0


def _write_text(file: IO[bytes], delimiter: str, blocks: Iterable[Array], about: About) -> None:
    import pyarrow as pa
    from pyarrow import csv

    unit = f" ({about['unit']})" if "unit" in about else ""
    names = ["time", *(name + unit for name in _COLUMNS[about["stage"]])]
    file.write(f"# {json.dumps(about, ensure_ascii=False)}\n{delimiter.join(names)}\n".encode())
    done = 0
    for block in blocks:
        time = (done + np.arange(len(block))) / about["rate"]
        table = pa.table([time, *block.T], names=names)
        csv.write_csv(table, file, csv.WriteOptions(include_header=False, delimiter=delimiter))
        done += len(block)


def _write_npy(file: IO[bytes], blocks: Iterable[Array], about: About) -> None:
    shape = about["samples"], len(_COLUMNS[about["stage"]])
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    for block in blocks:
        file.write(block.astype("<f8").tobytes())


def _write_npz(path: Path, blocks: Iterable[Array], about: About) -> None:
    extras = {"rate": about["rate"], "format_version": 1, "about": json.dumps(about)}
    if "unit" in about:
        extras["units"] = [about["unit"]] * len(_COLUMNS[about["stage"]])
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("data.npy", "w", force_zip64=True) as member:
            _write_npy(member, blocks, about)
        for key, value in extras.items():
            with archive.open(f"{key}.npy", "w") as member:
                np.save(member, value)


def _write_hdf5(path: Path, blocks: Iterable[Array], about: About) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs.update({key: value for key, value in about.items() if value is not None})
        file.attrs["seed"] = str(about["seed"])  # a seed may be too large for any integer type of HDF5
        columns = [file.create_dataset(name, (about["samples"],), "f8") for name in _COLUMNS[about["stage"]]]
        done = 0
        for block in blocks:
            for column, values in zip(columns, block.T, strict=True):
                column[done : done + len(block)] = values
            done += len(block)


def _write(path: Path, suffix: str, blocks: Iterable[Array], about: About) -> None:
    if suffix in (".h5", ".hdf5"):
        _write_hdf5(path, blocks, about)
    elif suffix == ".npz":
        _write_npz(path, blocks, about)
    elif suffix == ".npy":
        with path.open("wb") as file:
            _write_npy(file, blocks, about)
    else:
        with path.open("wb") as file:
            _write_text(file, _DELIMITERS[suffix], blocks, about)


def _with_progress(chunks: Iterable[Array], total: int) -> Iterator[Array]:
    """The chunks with a column for each channel, counted on a progress bar."""
    with progress_bar(total, " samples") as bar:
        for chunk in chunks:
            yield chunk.reshape(len(chunk), -1)
            bar.update(len(chunk))


def _cantilever_chunks(about: About) -> Iterable[Array]:
    """The frequency or the motion of a cantilever whose baseband samples will be those that `about` describes."""
    if about["flip_prob"] >= 0.5 or about["model"] == "gaussian":
        raise ValueError(
            f"--stage {about['stage']} needs a spin with memory: flip_prob below 0.5, and not the gaussian model"
        )
    period = 2 * about["t_skip"] * about["rate"]  # samples that the correlator averages into one
    cantilever = Cantilever(
        rate=about["rate"],
        carrier=about["carrier"],
        t_skip=about["t_skip"],
        shift=math.sqrt(about["snr"] * about["noise_var"]),
        flip_rate=-math.log1p(-2 * about["flip_prob"]) / (4 * about["t_skip"]),  # from 1 - 2p = exp(-2λ · 2 t_skip)
        frequency_noise=math.sqrt(about["noise_var"] * period),
        amplitude=about["amplitude"],
        readout_noise=about["readout_noise"],
        model=about["model"],
    )
    if about["stage"] == "frequency":
        return (about["carrier"] + deviation for deviation in cantilever.deviation(about["samples"], about["seed"]))
    return cantilever.output(about["samples"], about["seed"])


def _per_sample(
    stated: PhysicalOptions, stage: str, baseband_rate: float, snr: float, flip_prob: float, noise_var: float
) -> tuple[float, float, float, str]:
    """The SNR, flip probability and noise variance that the `stated` options stand for, and the samples' unit."""
    unit = stated.unit if stage == "baseband" else "Hz"
    stated.refuse_both(
        snr=None if snr == _SNR else snr,
        flip_prob=None if flip_prob == _FLIP_PROB else flip_prob,
        noise_var=None if noise_var == _NOISE_VAR else noise_var,
    )
    if len(stated.correlation_times) > 1:
        raise ValueError("a simulated spin has one --correlation-time")
    if stated.correlation_times:
        flip_prob = physical.flip_prob(stated.correlation_times[0], baseband_rate)
    if stated.noise_density:
        noise_var = physical.noise_var(stated.noise_density_in(unit), baseband_rate)
    if stated.signal:
        snr = stated.signal_in(unit) ** 2 / check.positive("noise_var", noise_var)
    return snr, flip_prob, noise_var, unit


def generate(
    path: PathLike,
    *,
    stage: str = "baseband",
    snr: float = _SNR,
    spin: bool = True,
    flip_prob: float = _FLIP_PROB,
    noise_var: float = _NOISE_VAR,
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
    signal: Given | None = None,
    correlation_time: Given | None = None,
    noise_density: Given | None = None,
) -> dict[str, Any]:
    """Write a simulated recording, as ``oscar generate`` does.

    Parameters
    ----------
    path
        The file to write. Its suffix sets the format: .csv, .txt, .tsv, .npy, .npz or .h5. ``-`` writes CSV to
        standard output.
    stage
        What the file holds: the correlator's two outputs (``baseband``), the cantilever's ``frequency`` in Hz, or the
        motion of the ``cantilever``.
    snr, flip_prob, noise_var
        The SNR, the spin's flip probability and the noise variance of the baseband samples, at every stage. At the two
        earlier stages there is one such sample for each reference period, and `noise_var` is in Hz².
    spin
        False gives noise alone.
    model
        How the spin relaxes: ``telegraph``, ``interval``, ``sphere`` or ``gaussian``; see `oscar_lib.models.Spin`.
    samples
        The length of the file. By default it gives 100,000, 20,000 or 5,000 baseband samples, by stage.
    rate
        The sample rate, Hz. By default it is 100, 1,600 or 20,000, by stage.
    t_skip
        Time between reversals, s, at the two earlier stages.
    carrier
        The cantilever's frequency, Hz, at the two earlier stages.
    amplitude, readout_noise
        The amplitude of the cantilever's motion, and the standard deviation of white noise added to it.
    seed
        Of the random numbers. By default one is drawn, and stored in the file.
    noise
        At baseband, the kind of noise: a key of `oscar_lib.noise.NOISES`.
    phase_deg
        At baseband, the spin's angle from the first channel towards the second, in degrees.
    signal, correlation_time, noise_density
        In place of `snr`, `flip_prob` and `noise_var`, as for `plan`. The file names their unit, unless it is a .npy.

    Returns
    -------
    dict
        The parameters of the recording, per sample. All formats but .npy store them too.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     about = generate(f"{folder}/run.npz", signal="4mHz", noise_density="2mHz", rate=50, samples=1000, seed=1)
    >>> about["snr"], about["noise_var"], about["unit"]
    (0.16, 100.0, 'mHz')
    """
    stage = check.one_of("stage", stage, _COLUMNS)
    suffix = Path(path).suffix.lower()
    to_standard_output = os.fspath(path) == "-"
    if not to_standard_output:
        check.one_of("the file's suffix", suffix, _SUFFIXES)
    rate = check.positive("rate", _RATES[stage] if rate is None else rate)
    check.positive("t_skip", t_skip)
    period = 1 if stage == "baseband" else 2 * t_skip * rate  # samples of the file for each baseband sample
    total = check.count("samples", round(period * _BASEBAND_SAMPLES[stage]) if samples is None else samples)
    seed = int(np.random.default_rng().integers(2**32)) if seed is None else check.count("seed", seed, least=0)
    noise = check.one_of("noise", noise, NOISES)

    stated = PhysicalOptions.of(signal, correlation_time, noise_density)
    if stated.noise_density and noise != "white":
        raise ValueError(f"--noise-density describes white noise: for --noise {noise}, give --noise-var")
    snr, flip_prob, noise_var, unit = _per_sample(stated, stage, rate / period, snr, flip_prob, noise_var)
    snr = check.non_negative("snr", snr) if spin else 0.0
    # This also checks the values for the two earlier stages, which draw no samples from it.
    source = Baseband(snr, flip_prob, noise_var, model, seed, noise=noise, phase_deg=phase_deg)

    about = {
        "format_version": 1,
        "version": __version__,
        "stage": stage,
        "snr": snr,
        "flip_prob": flip_prob,
        "noise_var": noise_var,
        "model": model,
        "samples": total,
        "rate": rate,
        "seed": seed,
    }
    if stated.unit and stage != "cantilever":
        about["unit"] = unit
    if noise != "white" or phase_deg:
        if stage != "baseband":
            raise ValueError("--noise and --phase-deg are for --stage baseband")
        about |= {"noise": noise, "phase_deg": phase_deg}
    chunks: Iterable[Array]
    if stage == "baseband":
        chunks = (np.column_stack(source.draw(min(CHUNK, total - start), 2)) for start in range(0, total, CHUNK))
    else:
        about |= {"t_skip": t_skip, "carrier": carrier, "amplitude": amplitude, "readout_noise": readout_noise}
        chunks = _cantilever_chunks(about)

    blocks = _with_progress(chunks, total)
    if to_standard_output:
        _write_text(sys.stdout.buffer, ",", blocks, about)
    else:
        with atomic(path) as draft:
            _write(draft, suffix, blocks, about)
    return about
