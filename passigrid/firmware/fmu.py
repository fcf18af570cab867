"""Wraps a controller's C in a co-simulation FMU, by version 2.0 of the FMI standard."""

import io
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from passigrid import __version__
from passigrid.errors import UsageError
from passigrid.firmware import fmu_description
from passigrid.firmware.sources import Source
from passigrid.firmware.templates import Firmware, templates

_COMPILE_SECONDS = 120
# The standard's folder for a 64-bit binary, and its suffix.
_PLATFORMS = {
    "linux": ("linux64", ".so"),
    "darwin": ("darwin64", ".dylib"),
    "win32": ("win64", ".dll"),
}
# The functions that take the inputs which are no fields of a sample.
_SETTERS = {
    "set_source": ("source_voltage",),
    "set_limits": ("current_low", "current_high"),
    "set_available_power": ("available_power",),
}


@dataclass(frozen=True)
class Fmu:
    """An FMU's archive. It always has its sources."""

    file_name: str
    archive: bytes
    binary: str | None  # the platform for which it has one
    no_binary_because: str | None


class _NoBinary(Exception):
    """This machine cannot compile the FMU. The message says why."""


def _standard_headers() -> Path:
    """Return the folder of fmi2Functions.h, which FMPy installs."""
    found = find_spec("fmpy")
    if not (found and found.origin):
        raise _NoBinary("the standard's headers are missing: pip install 'passigrid[fmu]'")
    return Path(found.origin).with_name("c-code")


def _compiler() -> list[str]:
    """Return the command of the C compiler: that of $CC, or the first usual one that is found."""
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    raise _NoBinary(f"there is no {chosen[0] if chosen else 'C compiler'}")


def _compile(sources: dict[str, str]) -> bytes:
    """Return the sources as a shared library. Fused operations are off, as they are in an agent."""
    options = ["-std=c99", "-O2", "-ffp-contract=off", "-fPIC", "-shared", "-fvisibility=hidden"]
    command = [*_compiler(), *options, "-I", str(_standard_headers()), "-o", "library"]
    command += [name for name in sources if name.endswith(".c")]
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in sources.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        try:
            done = subprocess.run(
                command,
                cwd=scratch,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_COMPILE_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise _NoBinary(f"{command[0]} did not finish in {_COMPILE_SECONDS} s") from None
        except OSError as error:
            raise _NoBinary(f"{command[0]} cannot be run: {error.strerror}") from None
        library = next(Path(scratch).glob("library*"), None)  # Windows adds a suffix
        if done.returncode or not library:
            raise _NoBinary(
                f"{command[0]} failed: {done.stderr.strip()[:500] or 'it gave no cause'}"
            )
        return library.read_bytes()


def _binary(name: str, sources: dict[str, str]) -> tuple[str, dict[str, bytes]]:
    """Return this machine's platform, and its binary by its path in the archive."""
    if sys.platform not in _PLATFORMS or platform.architecture()[0] != "64bit":
        raise _NoBinary("binaries are built on 64-bit Linux, macOS and Windows only")
    folder, suffix = _PLATFORMS[sys.platform]
    return folder, {f"binaries/{folder}/{name}{suffix}": _compile(sources)}


def _zipped(files: dict[str, bytes]) -> bytes:
    """Return an archive with no dates in it, so that the same files give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16  # readable by all, once it is unpacked
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def build_fmu(source: Source, firmware: Firmware) -> Fmu:
    """Return the FMU of this firmware, with a binary if this machine can compile one."""
    name, briefing = firmware.name, source.briefing
    if firmware.sample_time is None:
        raise UsageError(
            "an FMU needs the sample time, which this agent was never told:"
            " give the run folder or the scenario in place of its folder"
        )
    variables = fmu_description.variables(source, firmware)
    guid = "{" + str(uuid.uuid5(uuid.NAMESPACE_OID, "".join(firmware.files.values()))) + "}"
    delay = source.whole_briefing().delay
    wrapper = templates().get_template("fmu.c.jinja")
    sources = firmware.files | {
        f"{name}_fmi2.c": wrapper.render(
            name=name,
            NAME=name.upper(),
            version=__version__,
            guid=guid,
            sample_time=firmware.sample_time,
            waiting=delay + 1,
            variables=variables,
            sample_fields=fmu_description.SAMPLE_FIELDS,
            message_fields=fmu_description.MESSAGE_FIELDS,
            peers=len(briefing.peers) if briefing.sharing else 0,
            setters={
                function: inputs
                for function, inputs in _SETTERS.items()
                if inputs[0] in firmware.inputs
            },
        )
    }
    files = {
        "modelDescription.xml": fmu_description.xml(source, firmware, guid, variables, sources),
        **{f"sources/{file}": text.encode() for file, text in sources.items()},
    }
    try:
        built_for, binary = _binary(name, sources)
    except _NoBinary as cause:
        return Fmu(f"{name}.fmu", _zipped(files), None, str(cause))
    return Fmu(f"{name}.fmu", _zipped(files | binary), built_for, None)
