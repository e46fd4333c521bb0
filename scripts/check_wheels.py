"""Check that requirements.txt installs without a compiler on every supported Python and platform.

For each of them, ``pip download --only-binary :all: --no-deps`` fetches a wheel of every pin. That option does not
follow dependencies, and pip would judge their conditions by this machine anyway. So the script reads each wheel's
own requirements, and checks that the pins satisfy those that apply there. It runs nothing that it downloads.
"""

import argparse
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from packaging.metadata import Metadata
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

ROOT = Path(__file__).resolve().parent.parent
PYTHONS = ("3.11", "3.12", "3.13", "3.14")


@dataclass(frozen=True)
class Platform:
    """An operating system and processor as Python names them, and the tags of the wheels that run there."""

    system: str
    machine: str
    tags: tuple[str, ...]

    def markers(self, python: str) -> dict[str, str]:
        """The values by which a conditional requirement is judged on this platform."""
        return {
            "os_name": "posix",
            "sys_platform": self.system.lower(),
            "platform_system": self.system,
            "platform_machine": self.machine,
            "python_version": python,
            "python_full_version": f"{python}.0",
        }


def linux(machine: str) -> Platform:
    """Linux with glibc 2.28 or later. pip does not infer the older tags from that one, so all are listed."""
    tags = [f"manylinux_2_{minor}_{machine}" for minor in range(28, 4, -1)]
    return Platform("Linux", machine, (*tags, f"manylinux2014_{machine}"))


SUPPORTED = {
    "linux-x86_64": linux("x86_64"),
    "linux-aarch64": linux("aarch64"),
    "apple-silicon": Platform("Darwin", "arm64", ("macosx_14_0_arm64",)),
}
#: The pins do not install on these. Name one to see which wheels it lacks.
UNSUPPORTED = {"intel-mac": Platform("Darwin", "x86_64", ("macosx_15_0_x86_64",))}


def read_pins(path: Path) -> dict[str, Requirement]:
    """The lines of a requirements file, by the package's canonical name."""
    lines = path.read_text(encoding="utf-8").splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    return {canonicalize_name(pin.name): pin for pin in pins}


def applies(requirement: Requirement, markers: dict[str, str]) -> bool:
    return requirement.marker is None or requirement.marker.evaluate(markers)


def download(pins: list[Requirement], python: str, platform: Platform, folder: Path) -> list[Requirement]:
    """Fetch a wheel of each pin into `folder`, and return the pins that pip could not fetch."""
    if not pins:
        return []
    command = [sys.executable, "-m", "pip", "download", "--only-binary", ":all:", "--no-deps", "--dest", str(folder)]
    command += ["--python-version", python, *(f"--platform={tag}" for tag in platform.tags)]
    command += [f"{pin.name}{pin.specifier}" for pin in pins]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode == 0:
        return []
    # pip gives up at the first pin that it cannot find, so ask again without that one.
    for pin in pins:
        if f"No matching distribution found for {pin.name}=" in result.stderr:
            return [pin, *download([other for other in pins if other is not pin], python, platform, folder)]
    raise SystemExit(result.stderr)


def read_metadata(wheel: Path) -> Metadata:
    with zipfile.ZipFile(wheel) as archive:
        (name,) = [name for name in archive.namelist() if name.endswith(".dist-info/METADATA") and name.count("/") == 1]
        return Metadata.from_email(archive.read(name), validate=False)


def unmet_needs(package: Metadata, pins: dict[str, Requirement], markers: dict[str, str]) -> Iterator[str]:
    """What one package needs, where `markers` hold, that this Python and the `pins` do not give it."""
    if package.requires_python and markers["python_full_version"] not in package.requires_python:
        yield f"{package.name} needs Python {package.requires_python}"
    for need in package.requires_dist or []:
        if not applies(need, markers):
            continue
        pin = pins.get(canonicalize_name(need.name))
        if pin is None:
            yield f"{package.name} needs {need.name}, which is not pinned"
        elif str(pin.specifier).removeprefix("==") not in need.specifier:
            yield f"{package.name} needs {need.name}{need.specifier}, but the pin is {pin.specifier}"


def problems(python: str, platform: Platform, portable: dict[str, Metadata]) -> list[str]:
    """Why the pins would not install here. `portable` collects the wheels that serve everywhere, to fetch them once."""
    markers = platform.markers(python)
    pins = {name: pin for name, pin in read_pins(ROOT / "requirements.txt").items() if applies(pin, markers)}
    packages = {name: package for name, package in portable.items() if name in pins}
    with tempfile.TemporaryDirectory() as folder:
        missing = download([pin for name, pin in pins.items() if name not in packages], python, platform, Path(folder))
        for wheel in Path(folder).glob("*.whl"):
            name = parse_wheel_filename(wheel.name)[0]
            packages[name] = read_metadata(wheel)
            if wheel.name.endswith("py3-none-any.whl"):
                portable[name] = packages[name]
    unmet = [need for package in packages.values() for need in unmet_needs(package, pins, markers)]
    return [f"no wheel of {pin.name}{pin.specifier}" for pin in missing] + unmet


def main() -> int:
    platforms = SUPPORTED | UNSUPPORTED
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", nargs="+", choices=platforms, default=list(SUPPORTED))
    parser.add_argument("--python", nargs="+", default=PYTHONS)
    arguments = parser.parse_args()
    portable: dict[str, Metadata] = {}
    status = 0
    for name in arguments.platform:
        for python in arguments.python:
            found = problems(python, platforms[name], portable)
            print(f"{name}, Python {python}: {'; '.join(found) or 'every pin has a wheel'}", flush=True)
            if found:
                status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
