"""A damaged cache of compiled code is compiled again, and a sound one is used."""

import os
import subprocess
import sys

import pytest

import passigrid

PROGRAM = """
from passigrid.running.fast.code_cache import cached, compile_and_keep

def square(x):
    return x * x

fast = cached(square)
compile_and_keep(fast, 3.0)
print(fast(7.0), "loaded" if fast.stats.cache_hits else "compiled")
"""


def python(*arguments, **variables):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {name: str(value) for name, value in variables.items()},
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    return done


def flipped(content):
    """The pickle stays whole, and the machine code in it does not."""
    start = content.index(b"\x7fELF") + 64
    return content[:start] + bytes(64) + content[start + 64 :]


@pytest.mark.slow
def test_each_kind_of_damage_is_compiled_again(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)

    def run():
        return python(program, NUMBA_CACHE_DIR=tmp_path / "cache").stdout.split()

    assert run() == ["49.0", "compiled"]
    for suffix, damage in [("nbi", lambda _: b""), ("nbc", lambda b: b[:99]), ("nbc", flipped)]:
        (file,) = tmp_path.glob(f"cache/*/*.{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert run() == ["49.0", "compiled"]
    assert run() == ["49.0", "loaded"]


@pytest.mark.slow
def test_a_fast_run_gets_past_an_empty_index(tmp_path):
    find = "from passigrid.running.fast.loop import compiled as c"
    find += "; print(c()._cache._cache_file._index_path)"
    index = tmp_path / python("-c", find, NUMBA_CACHE_DIR=tmp_path).stdout.strip()
    index.write_bytes(b"")
    run = ["-m", "passigrid", "run", "six-dgu", "--in-process", "--fast", "--steps", 300]
    python(*run, "--out", tmp_path / "run", NUMBA_CACHE_DIR=tmp_path)
    assert index.stat().st_size > 0


@pytest.mark.slow
def test_with_the_compiler_switched_off_a_fast_run_goes_the_plain_way(tmp_path):
    run = ["-m", "passigrid", "run", "six-dgu", "--in-process", "--fast", "--steps", 300]
    done = python(*run, "--out", tmp_path / "run", NUMBA_DISABLE_JIT=1)
    assert "NUMBA_DISABLE_JIT" in done.stderr
    plain = passigrid.simulate(passigrid.load("six-dgu"), steps=300)
    assert (passigrid.open_run(tmp_path / "run").states() == plain.states()).all()
