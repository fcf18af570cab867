"""The size of the float firmware on a Cortex-M4, and its instructions for each sample.

python -m benchmarks.cortex_m4

It needs Debian's packages gcc-arm-none-eabi and qemu-system-arm. QEMU counts instructions, not
cycles. The duty cycles must have the same bits as those of the float build on this machine.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import passigrid
from benchmarks.tools import print_table
from tests.passigrid.firmware.compiled import FLOAT, call, compile_run, replay
from tests.support.cases import event, published

HERE = Path(__file__).parent
COMPILER, EMULATOR = "arm-none-eabi-gcc", "qemu-system-arm"
OPTIONS = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
OPTIONS += ["-std=c99", "-O2", "-ffreestanding", FLOAT]
HARNESS = {"reset", "feed", "print", "ask_host"}
STEPS = 400


class Tap:
    """A compiled controller that notes its samples and its answers."""

    def __init__(self, code):
        self._code, self.samples, self.answers = code, [], []

    def init(self, sample, duty):
        self.samples, self.answers, self.first_duty = [sample], [], duty
        self._code.init(sample, duty)

    def step(self, sample):
        self.samples.append(sample)
        self.answers.append(self._code.step(sample))
        return self.answers[-1]


def cases() -> dict[str, passigrid.Network]:
    """Each has a large load step at its first converter."""
    textbook_pi = {"kind": "pi", "voltage": [1.4, 170], "current": [0.056, 18]}
    buck = published("ferguson48").to_dict()["dgu"]
    step = [event(10, "load", "1", 40)]
    first = published("hydrogen300").to_dict()["event"][0]
    reversal = event(10, first["kind"], first["unit"], 15e3)
    return {
        "buck": published("ferguson48", event=step),
        "buck with a current limit": published(
            "ferguson48", dgu=[buck[0] | {"current_limit": 45}, *buck[1:]], event=step
        ),
        "boost with a current limit": published("hydrogen300", event=[reversal]),
        "buck with a cascaded PI": published(
            "ferguson48", dgu=[buck[0] | {"controller": textbook_pi}, *buck[1:]], event=step
        ),
    }


def _literal(number: float) -> str:
    return float(np.float32(np.nan_to_num(number))).hex() + "f"


def build(folder: Path, tap: Tap) -> None:
    rows = ",\n".join("{" + ", ".join(map(_literal, sample)) + "}" for sample in tap.samples)
    (folder / "samples.h").write_text(
        f"#define FIRST_DUTY {_literal(tap.first_duty)}\n"
        f"static const controller_sample samples[] = {{\n{rows}\n}};\n"
    )
    part = folder / "arm.o"
    call(COMPILER, *OPTIONS, "-fstack-usage", "-c", folder / "controller.c", "-o", part)
    linked = ["-nostdlib", "-T", HERE / "board.ld", "-o", folder / "board.elf"]
    call(COMPILER, *OPTIONS, "-I", folder, HERE / "main.c", part, *linked)


def emulate(folder: Path) -> tuple[list[float], list[int]]:
    """Return each sample's duty cycle, and the instructions that it took."""
    is_before_8_1 = "one-insn-per-tb" not in call(EMULATOR, "--help")
    singly = ["-singlestep"] if is_before_8_1 else ["-accel", "tcg,one-insn-per-tb=on"]
    command = [EMULATOR, "-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting"]
    command += [*singly, "-d", "exec,nochain", "-D", "trace", "-kernel", "board.elf"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    done.check_returncode()
    words = [line for line in done.stderr.splitlines() if len(line) == 8]
    duties = np.array([int(word, 16) for word in words], dtype=np.uint32).view(np.float32)

    counts, in_harness = [], True
    for line in (folder / "trace").read_text().splitlines():
        function = line.split()[-1]
        if in_harness and function not in HARNESS:
            counts.append(0)
        in_harness = function in HARNESS
        if not in_harness:
            counts[-1] += 1
    return duties.tolist(), counts[1:]  # the first call is the take-over


def measure(name: str, network: passigrid.Network, scratch: Path) -> list[object]:
    run = passigrid.simulate(network, steps=STEPS, out=scratch / "run")
    unit = network.ids[0]
    (on_this_machine,) = compile_run(run, scratch, FLOAT, units=[unit])
    replay(run, 0, tap := Tap(on_this_machine))
    build(folder := scratch / unit, tap)
    duties, counts = emulate(folder)
    if duties != tap.answers or len(counts) != len(duties):
        sys.exit(f"{name}: the Cortex-M4 does not give the duty cycles of the float build")

    flash = call("arm-none-eabi-size", folder / "arm.o").splitlines()[1].split()[0]
    symbols = call("arm-none-eabi-nm", "--print-size", folder / "board.elf").splitlines()
    state = next(int(line.split()[1], 16) for line in symbols if line.endswith(" state"))
    stack = sum(int(line.split()[-2]) for line in (folder / "arm.su").read_text().splitlines())
    return [name, flash, state, stack, f"{statistics.median(counts):.0f}", max(counts)]


def main() -> None:
    if missing := [tool for tool in (COMPILER, EMULATOR) if not shutil.which(tool)]:
        sys.exit(f"{missing[0]} is missing: apt-get install gcc-arm-none-eabi qemu-system-arm")
    print(call(COMPILER, "--version").splitlines()[0], *OPTIONS, end="\n\n")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            measure(name, network, Path(scratch, str(k)))
            for k, (name, network) in enumerate(cases().items())
        ]
    sizes = ["flash (bytes)", "state (bytes)", "stack, at most (bytes)"]
    print_table(["controller", *sizes, "instructions a sample: median", "most"], rows)


if __name__ == "__main__":
    main()
