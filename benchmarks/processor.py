"""Timing in processor seconds, which leave out the time that other processes take. R's thread counts."""

import time


def processor_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start
