"""Memory over 700 fits, and how soon Ctrl-C frees R.

python benchmarks/embedding.py
"""

import os
import signal
import threading
import time
import warnings

import psutil

import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.study.designs import FORMULA


def memory():
    sizes = {}
    for number in range(1, 701):
        gm.group_means(gm.glmer_nb(FORMULA, gm.simulate_trial("negbin_uniform_time", rng=number)), ["treat", "t"])
        if number % 100 == 0:
            sizes[number] = round(psutil.Process().memory_info().rss / 1e6)
    print(f"Resident MB by number of fits: {sizes}; 700 over 200: {sizes[700] / sizes[200]:.3f}")


def interrupt(name, rows, after, **options):
    design = gm.Design("large", "negative_binomial", (0.3, -0.2, 0.3, 0.4), 0.5, size=3, group_sizes=(rows // 4,) * 4)
    trial = gm.simulate_trial(design, rng=1)
    sent = time.perf_counter() + after
    threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        gm.glmer_nb(FORMULA, trial, **options)
        time.sleep(after)
        raise AssertionError("The fit ended before the interrupt.")
    except KeyboardInterrupt:
        raised = time.perf_counter() - sent
        rbridge.call("versions")
        print(f"{name}: KeyboardInterrupt after {raised:.2f} s; R free after {time.perf_counter() - sent:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gm.FitWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    memory()
    interrupt("glmer.nb, 40,000 rows", 40_000, 3, nagq=1, warm_start=False)
    for seconds in (1, 4, 8):
        interrupt(f"default fit, 1,000,000 rows, at {seconds} s", 1_000_000, seconds)
