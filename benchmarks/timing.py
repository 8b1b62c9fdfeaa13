"""What the timed benchmarks share. Importing it holds BLAS to one thread, so it comes before numpy."""

import json
import os
import statistics
import subprocess
import sys
import time
import warnings

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
warnings.simplefilter("ignore")
ALL_CORES = os.sched_getaffinity(0)


def one_core():
    os.sched_setaffinity(0, {min(ALL_CORES)})


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def report(name, pairs):
    """Of (ours, theirs) seconds, measured side by side."""
    mine, theirs = (statistics.median(side) for side in zip(*pairs, strict=True))
    ratio = statistics.median(other / own for own, other in pairs)
    print(f"{name:62} ours {mine:7.3f} s  theirs {theirs:7.3f} s  theirs/ours {ratio:6.2f}", flush=True)


def memory(field="VmHWM"):
    """This process's peak resident bytes, or with VmRSS its present ones."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith(field))


def in_child(script, *arguments, env=None):
    """What the script prints as JSON, when it is run with "child" and these arguments."""
    command = [sys.executable, script, "child", *map(str, arguments)]
    return json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, env={**os.environ, **(env or {})}).stdout
    )


def run(parts, child=None):
    """The parts named on the command line, or all of them."""
    one_core()
    if sys.argv[1:2] == ["child"]:
        print(json.dumps(child(*sys.argv[2:])))
        return
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
