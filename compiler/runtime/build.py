"""Builds runtime.wasm from the C files beside this script.

The result is committed, so that compiling a playbook needs no C toolchain. With --check, nothing
is written, and the exit status says whether the committed file is what the sources give.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

SOURCES = Path(__file__).parent
COMMITTED = SOURCES.parent / "syspool_compiler" / "runtime.wasm"

FLAGS = [
    "--target=wasm32-wasi",
    "-mcpu=mvp+simd128+bulk_memory+sign_ext+nontrapping_fptoint+mutable_globals",
    "-mexec-model=reactor",
    "-std=c11",
    "-Os",  # the host compiles this code again for every module, in time proportional to its size
    "-fno-strict-aliasing",
    "-fvisibility=hidden",
    "-rdynamic",
    "-Wall",
    "-Wextra",
    "-Werror",
    "-s",
    "-Wl,-z,stack-size=524288",
    "-Wl,--export=__heap_base",
]


def build() -> bytes:
    files = sorted(path.name for path in SOURCES.glob("*.c"))
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "runtime.wasm")
        command = [sys.executable, "-m", "ziglang", "cc", *FLAGS, *files, "-o", str(output)]
        subprocess.run(command, cwd=SOURCES, check=True)
        return output.read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    if not parser.parse_args().check:
        COMMITTED.write_bytes(build())
    elif build() != COMMITTED.read_bytes():
        sys.exit("runtime.wasm is not what its sources give: run `make runtime`")


if __name__ == "__main__":
    main()
