"""run_study: hand the unfinished replicates to an executor, and store them as they come."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, nullcontext
from typing import Literal

from pylme4gm.errors import DataError, FitError, check_between, check_choice, check_flag, check_whole, warn
from pylme4gm.means.estimands.methods import METHODS, MethodName
from pylme4gm.study.coverage_tables import Study, summarise
from pylme4gm.study.designs import Design, DesignSpec, resized, resolve
from pylme4gm.study.replicate import FITS, TRIAL, Plan, run_batch, scores_the_population
from pylme4gm.study.store import Store, open_store
from pylme4gm.study.unused_settings import design_warnings

StudyMethod = Literal[MethodName, "trial"]

# About half a second of work: little is lost to an interruption, and little to scheduling.
_BATCH = {"default": 10, "authors": 1}


@contextmanager
def _progress_bar(total: int, done: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by a number of replicates."""
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn(), "left")
    bar = progress.Progress(
        "Replicates", *columns, console=Console(stderr=True), disable=not shown, speed_estimate_period=120
    )
    task = bar.add_task("", total=total, completed=done)
    with bar if shown else nullcontext():
        yield lambda count: bar.advance(task, count)


def _is_lost_work(error: Exception) -> bool:
    """Whether the error is a pool's or Dask's report of a dead worker or scheduler. Dask cancels what it loses."""
    by_dask = type(error).__module__.startswith("distributed") or "Client" in str(error)
    return by_dask or isinstance(error, BrokenExecutor | CancelledError | ConnectionError)


def _run(plan: Plan, replicates: int, store: Store, executor: Executor, progress: bool) -> None:
    """Run the replicates that the store lacks, and store every batch that finishes, even after an error."""
    size, batches = _BATCH[plan.fit], []
    for design in plan.designs:
        left = sorted(set(range(replicates)) - store.finished(design.name))
        batches += [(design, left[k : k + size]) for k in range(0, len(left), size)]
    batches.sort(key=lambda batch: batch[1][0])  # designs take turns, so the time left is steady
    total, pending = replicates * len(plan.designs), set()
    try:
        with _progress_bar(total, total - sum(len(numbers) for _, numbers in batches), progress) as advance:
            for design, numbers in batches:
                pending.add(executor.submit(run_batch, plan, design, numbers))
            for future in as_completed(pending):
                pending.discard(future)
                name, records = future.result()
                store.add(name, records)
                advance(len(records))
    except Exception as error:
        if not _is_lost_work(error):
            raise
        died = isinstance(error, BrokenExecutor)
        what = "A worker process died" if died else f"The cluster lost work ({type(error).__name__})"
        raise FitError(f"{what}. With out= set, the same call resumes from the finished replicates.") from error
    finally:
        for future in pending:
            if not future.cancel() and future.done() and not future.cancelled() and future.exception() is None:
                store.add(*future.result())


def _power_warnings(designs: Sequence[Design], methods: Sequence[str]) -> list[str]:
    """For a study with `sizes`, a warning if some design's treatment effect is never tested."""
    if all(any(scores_the_population(design, method) for method in methods) for design in designs):
        return []
    return ["sizes= gives no power for a design of the paper's form under these methods. Add the method 'trial'."]


def _checked_plan(
    designs: list[Design], sizes: Sequence[int] | None, methods: str | Sequence[str] | None, fit: str | None, seed: int
) -> Plan:
    """The plan that these arguments of `run_study` describe, with their defaults filled in."""
    if sizes is not None:
        if not isinstance(sizes, Iterable) or isinstance(sizes, str) or not len(sizes):
            raise DataError(f"sizes={sizes!r} must be a list of numbers of subjects.")
        designs = [resized(design, size) for design in designs for size in dict.fromkeys(sizes)]
    if methods is None:
        methods = "trial" if sizes is not None or any(design.visits for design in designs) else "exact"
    names = tuple(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for name in names or [""]:
        check_choice("methods", name, [*METHODS, TRIAL])
    fit = fit or ("authors" if "authors" in names else "default")
    check_choice("fit", fit, FITS)
    return Plan(tuple(designs), check_whole("seed", seed, 0), names, fit)


def run_study(
    designs: DesignSpec | Iterable[DesignSpec],
    *,
    replicates: int,
    seed: int,
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    methods: StudyMethod | Sequence[StudyMethod] | None = None,
    fit: Literal["default", "authors"] | None = None,
    level: float = 0.95,
    progress: bool | None = None,
    sizes: Sequence[int] | None = None,
) -> Study:
    """Simulate trials, and measure each estimator's bias, SD and coverage.

    Args:
        designs: Design records, built-in names, "paper" for all eight, or TOML files.
        replicates: Trials for each design.
        seed: With a design's name and a replicate's number, it fixes that replicate's data.
        executor: Any concurrent.futures.Executor. By default the work is done in this process.
        out: A folder for finished replicates. The same call resumes from it, and may ask for more.
        methods: The methods under which each fit is scored: "exact", "paper", "authors", or "trial" for
            `trial_means`. By default "exact", or "trial" with `sizes` or a design that has visits.
        fit: "default", or "authors" for lme4's plain Laplace call. The method "authors" implies that.
        level: The intervals' nominal coverage.
        progress: Whether to show a bar on standard error. By default, if that is a terminal.
        sizes: Numbers of subjects. Each design is run at each, which gives a power curve.

    >>> import pylme4gm as gm
    >>> gm.run_study("logistic_uniform_time", replicates=2, seed=1).table["estimand"].unique().tolist()
    ['marginal', 'conditional']
    """
    resolved = resolve(designs)
    plan = _checked_plan(resolved, sizes, methods, fit, seed)
    replicates = check_whole("replicates", replicates, 1, 10_000_000)
    level = check_between("level", level, 0, 1)
    if executor is not None and not isinstance(executor, Executor):
        raise DataError(
            f"executor={executor!r} must be a concurrent.futures.Executor; with Dask, client.get_executor()."
        )
    progress = sys.stderr.isatty() if progress is None else progress
    check_flag("progress", progress)
    unused = [message for design in resolved for message in design_warnings(design)]
    warn(unused + (_power_warnings(plan.designs, plan.methods) if sizes is not None else []))
    with (
        open_store(out, plan) as store,
        nullcontext(executor) if executor else ThreadPoolExecutor(1) as running,
    ):
        _run(plan, replicates, store, running, progress)
        study = summarise(plan, {design.name: store.records(design.name, replicates) for design in plan.designs}, level)
    if len(study.failures):
        warn([f"{len(study.failures):,} fits or scorings failed, and are not in the table: see its failures."])
    return study
