"""Fuzzes the runtime's JSON reader and writers under AddressSanitizer, against Python's `json`.

Random documents, and mutations of them, go through a native build of the same C files. It needs
a C compiler that has the sanitizers: $CC, or else `cc`.
"""

import argparse
import json
import os
import random
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

SOURCES = Path(__file__).parent
WASM_ONLY = {"abi.c", "collector.c", "digests.c", "effects.c", "events.c", "fibers.c", "heap.c"}
FLAGS = ["-std=c11", "-g", "-O1", "-fno-strict-aliasing", "-Wno-attributes"]
FLAGS += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
BATCH = 20_000

FRAGMENTS = [
    *b'{ } [ ] , : " \\ \\u \\ud83d \\ude00 \\u0000 \\" - + . e E 0 00 1e400 -0 true null'.split(),
    *[b" ", b"\n", b"\x00", b"\xff", b"\xc3", b"\xed\xa0\x80", b"NaN", b"-Infinity", b'"a":1,'],
    *[b"9223372036854775807", b"9223372036854775808", b"0.000000000000000000001", b"[" * 40],
]


def random_value(rng: random.Random, depth: int = 0) -> object:
    match rng.randrange(8 if depth < 4 else 6):
        case 0:
            return rng.choice([None, True, False])
        case 1:
            return rng.randrange(-(2 ** rng.randrange(1, 70)), 2 ** rng.randrange(1, 70))
        case 2:
            return struct.unpack("<d", rng.randbytes(8))[0]
        case 3:
            return round(rng.uniform(-1000, 1000), rng.randrange(12))
        case 4 | 5:
            return random_text(rng)
        case 6:
            return [random_value(rng, depth + 1) for _ in range(rng.randrange(5))]
    return {
        random_text(rng): random_value(rng, depth + 1) for _ in range(rng.choice([0, 2, 4, 11]))
    }


def random_text(rng: random.Random) -> str:
    return "".join(
        rng.choices('ab"\\/\n\x00é\u2028\ud83d😀', [9, 9, *[1] * 9], k=rng.choice([0, 1, 2, 40]))
    )


def random_case(rng: random.Random) -> bytes:
    text = json.dumps(
        random_value(rng), ensure_ascii=rng.random() < 0.5, indent=rng.choice([None, 1])
    )
    case = bytearray(text.encode(errors="surrogatepass"))
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        at = rng.randrange(len(case) + 1)
        end = rng.choice([at, at, at + 1, at + 3, len(case)])
        case[at:end] = rng.choice(
            [b"", rng.randbytes(1), rng.choice(FRAGMENTS), case[at // 2 : at]]
        )
    return bytes(case)


def refuse_constant(name: str) -> None:
    raise ValueError(name)


def read_exactly(text: str) -> object:
    return json.loads(text, parse_float=Decimal, parse_constant=refuse_constant)


def disagreement(case: bytes, dumped: str, passed_on: str) -> str | None:
    text = case.decode(errors="replace")
    try:
        expected = json.dumps(json.loads(text))
    except json.JSONDecodeError:
        expected = None
    if (None if dumped.startswith("!") else dumped) != expected:
        return f"json.loads then dumps gave {dumped!r}, not {expected!r}"
    try:
        exact = read_exactly(text)
    except ValueError:
        return None if passed_on == "!" else f"strict reading accepted it, as {passed_on!r}"
    except ArithmeticError:  # an exponent beyond even Decimal
        return None
    if passed_on.startswith("!") or read_exactly(passed_on) != exact:
        return f"it was passed on as {passed_on!r}"
    return None


def answers(output: bytes) -> Iterator[str]:
    at = 0
    while at < len(output):
        (size,) = struct.unpack_from("<I", output, at)
        at += 4 + size
        yield output[at - size : at].decode()


def fuzz(driver: Path, cases: list[bytes]) -> None:
    framed = b"".join(struct.pack("<I", len(case)) + case for case in cases)
    ended = subprocess.run([driver], input=framed, stdout=subprocess.PIPE, check=False)
    if ended.returncode != 0:
        sys.exit(f"the driver ended with status {ended.returncode}")
    replies = answers(ended.stdout)
    for case in cases:
        if problem := disagreement(case, next(replies), next(replies)):
            sys.exit(f"{case!r}: {problem}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=400_000)
    parser.add_argument("--seed", type=int, default=random.randrange(2**32))
    arguments = parser.parse_args()
    print(f"seed {arguments.seed}", flush=True)
    rng = random.Random(arguments.seed)
    files = [path for path in SOURCES.glob("*.c") if path.name not in WASM_ONLY]
    with tempfile.TemporaryDirectory() as folder:
        driver = Path(folder, "driver")
        compiler = os.environ.get("CC", "cc")
        subprocess.run(
            [compiler, *FLAGS, *files, SOURCES / "fuzz" / "driver.c", "-lm", "-o", driver],
            check=True,
        )
        for done in range(0, arguments.cases, BATCH):
            fuzz(driver, [random_case(rng) for _ in range(min(BATCH, arguments.cases - done))])
    print(f"{arguments.cases:,} cases: no fault, and no disagreement with `json`")


if __name__ == "__main__":
    main()
