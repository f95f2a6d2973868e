"""Print how long a user waits: for the very first run, for a model never seen before, and once warm."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from problems import timed

import structpop

UNSEEN = str(Path(__file__).parent / "models" / "chain.toml")
COMMANDS = [
    ("very first analysis", ["analyse", "daphnia"]),
    ("the same again", ["analyse", "daphnia"]),
    ("model never seen", ["run", UNSEEN, "--until", "20"]),
    ("the same again", ["run", UNSEEN, "--until", "20"]),
    ("first use of the EBT", ["run", "daphnia", "--method", "ebt", "--until", "20"]),
    ("the same again", ["run", "daphnia", "--method", "ebt", "--until", "20"]),
]


def wait_for(arguments: list[str], cache: str) -> tuple[float, float]:
    """The elapsed and the CPU seconds of a command in a process of its own."""
    script = "import sys; from structpop.cli import main; sys.exit(main())"
    start, before = time.perf_counter(), os.times()
    subprocess.run(
        [sys.executable, "-c", script, *arguments],
        env={**os.environ, "STRUCTPOP_CACHE": cache},
        cwd=cache,
        capture_output=True,
        check=True,
    )
    after = os.times()
    used = after.children_user + after.children_system - before.children_user - before.children_system
    return time.perf_counter() - start, used


def main() -> None:
    print(f"{'':22}{'elapsed':>9}{'CPU':>8}  command")
    with tempfile.TemporaryDirectory() as cache:
        for title, arguments in COMMANDS:
            elapsed, used = wait_for(arguments, cache)
            command = " ".join(Path(argument).name for argument in arguments)
            print(f"{title:22}{elapsed:9.2f}{used:8.2f}  structpop {command}", flush=True)
    print(f"\n{'equilibrium, warm':22}{'CPU ms':>9}")
    for name in ("daphnia", "daphnia-simple", "forest", "trophic", "cannibal", "rotifer"):
        model = structpop.load(name)
        guess = structpop.equilibrium(model).values
        seconds = [timed(partial(spectrum, model, near))[0] for near in (None, guess)]
        print(f"{name:22}{1e3 * seconds[0]:9.1f}  ({1e3 * seconds[1]:.1f} from a guess)", flush=True)


def spectrum(model: structpop.Model, guess: dict | None) -> object:
    return structpop.equilibrium(model, guess=guess).eigenvalues


if __name__ == "__main__":
    main()
