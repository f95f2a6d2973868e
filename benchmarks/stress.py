"""Run the commands on random cases, and fail if one crashes or two routes to an answer disagree.

python benchmarks/stress.py --cases 20              fresh cases with every check, and a line for each
python benchmarks/stress.py --cases 300 --draw 1    both steppers and one other check for each case
python benchmarks/stress.py --seed 17 --show        one case again, with its model file and each call
"""

import argparse
import gc
import math
import multiprocessing
import os
import resource
import secrets
import signal
import sys
import time
from collections import Counter
from collections.abc import Iterator
from multiprocessing.connection import Connection

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from stress_cases import Case, draw
from stress_checks import CHECKS, CLEAN, FAILED, UNDECIDED, Outcome, Trial, checks_of

import structpop

OUT_OF_TIME = "out of time"
VERDICTS = (CLEAN, UNDECIDED, OUT_OF_TIME, FAILED)


def _work(case: Case, checks: list[str], seconds: int, pipe: Connection) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for check in checks:
        began = cpu_seconds()
        limit = round(time.process_time()) + seconds
        resource.setrlimit(resource.RLIMIT_CPU, (limit, resource.getrlimit(resource.RLIMIT_CPU)[1]))
        pipe.send((Trial(case, check, pipe.send).outcome(), cpu_seconds() - began))


def isolated(case: Case, checks: list[str], seconds: int, show: bool) -> Iterator[tuple[Outcome, float]]:
    """Each check's outcome and CPU seconds.

    They run in a forked process, so that neither a crash nor an endless loop in compiled code ends the series.
    """
    reader, writer = multiprocessing.Pipe(duplex=False)
    worker = multiprocessing.get_context("fork").Process(target=_work, args=(case, checks, seconds, writer))
    worker.start()
    writer.close()
    for done in range(len(checks)):
        last = ""
        try:
            while isinstance(message := reader.recv(), str):
                last = message
                if show:
                    print(f"  {last}", flush=True)
        except EOFError:
            worker.join()
            if worker.exitcode == -signal.SIGXCPU:
                yield Outcome(OUT_OF_TIME, f"in {last}"), seconds
            else:
                yield Outcome(FAILED, f"the process died with code {worker.exitcode} in {last}"), math.nan
            rest = checks[done + 1 :]
            if checks[done] == "steppers" and worker.exitcode == -signal.SIGXCPU:
                yield from [(Outcome(OUT_OF_TIME, "not tried, since a plain run is too slow"), 0.0)] * len(
                    rest
                )
            else:
                yield from isolated(case, rest, seconds, show)
            return
        (verdict, detail), spent = message
        yield Outcome(verdict, f"{detail}\n    after {last}" if verdict == FAILED else detail), spent
    worker.join()


def warm_up() -> None:
    """Load the modules and the compiled code once, for all the processes that are forked."""
    model = structpop.load("daphnia-simple")
    for name in structpop.__all__:
        getattr(structpop, name)
    structpop.run(model, until=1, method="ebt")
    structpop.demography(model)
    structpop.plot(structpop.analyse(model.set(beta=2)))
    gc.freeze()  # or each collection in a forked process would copy all pages


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def report(tally: Counter[tuple[str, str]], worst: Counter[str], seconds: float) -> None:
    print(f"\n{'':12}" + "".join(f"{verdict:>13}" for verdict in VERDICTS))
    for check in CHECKS:
        print(f"{check:12}" + "".join(f"{tally[check, verdict]:13}" for verdict in VERDICTS))
    print(f"{'cases':12}" + "".join(f"{worst[verdict]:13}" for verdict in VERDICTS))
    share = (worst[UNDECIDED] + worst[OUT_OF_TIME]) / worst.total()
    print(
        f"\n{worst[FAILED]} of {worst.total()} cases failed, and {share:.1%} ended undecided or out of time."
    )
    print(f"A case took {seconds / worst.total():.1f} CPU seconds on average.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, help="of the first case; by default a fresh one")
    parser.add_argument("--cases", type=int, default=1, help="how many, with consecutive seeds")
    parser.add_argument("--check", action="append", choices=CHECKS, help="only this; repeatable")
    parser.add_argument("--draw", type=int, help="how many checks besides the steppers'; by default all")
    parser.add_argument(
        "--seconds", type=int, default=10, help="of CPU time, after which a check is given up"
    )
    parser.add_argument("--show", action="store_true", help="print each model file and each call")
    options = parser.parse_args()
    if min(options.cases, options.seconds) < 1 or (options.draw or 0) < 0:
        parser.error("--cases and --seconds must be 1 or more, and --draw 0 or more")
    first = secrets.randbelow(10**9) if options.seed is None else options.seed
    warm_up()
    tally, worst, began = Counter[tuple[str, str]](), Counter[str](), cpu_seconds()
    for case in map(draw, range(first, first + options.cases)):
        if options.show:
            print(case.model.to_toml(), flush=True)
        verdicts, checks = [CLEAN], checks_of(case, options.check or list(CHECKS), options.draw)
        outcomes = isolated(case, checks, options.seconds, options.show)
        for check, ((verdict, detail), spent) in zip(checks, outcomes, strict=True):
            line = f"{case.seed} {check:11} {verdict:11} {spent:4.1f} s  [{' '.join(case.parts)}]"
            print(f"{line} {detail}".rstrip(), flush=True)
            tally[check, verdict] += 1
            verdicts.append(verdict)
        worst[max(verdicts, key=VERDICTS.index)] += 1
    report(tally, worst, cpu_seconds() - began)
    return int(worst[FAILED] > 0)


if __name__ == "__main__":
    sys.exit(main())
