"""read_data beside the library alone, each read in its own process on one core; and the limit on input.

python benchmarks/files.py [PART]...
"""

import gzip
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import timing
from timing import in_child, memory, timed

# isort: split
import numpy as np
import openpyxl
import pandas as pd
from python_calamine import CalamineWorkbook

import pylme4gm as gm

READERS = {
    "ours": gm.read_data,
    "pandas": pd.read_csv,
    "calamine": lambda path: CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python(),
}


def table(rows, columns, labels=True):
    """Subjects, counts and measurements, with some missing, and perhaps labels."""
    rng, row = np.random.default_rng(0), np.arange(rows)
    kinds = [
        lambda: row // 4,
        lambda: rng.choice(["Placebo", "Low dose", "High dose"], rows),
        lambda: row % 4,
        lambda: rng.normal(size=rows),
        lambda: rng.normal(60, 10, rows).round(1),
        lambda: np.where(rng.uniform(size=rows) < 0.1, np.nan, rng.normal(size=rows).round(4)),
        lambda: rng.poisson(3, rows),
        lambda: np.char.add("S-", rng.integers(0, 300, rows).astype(str)),
    ]
    kinds = kinds if labels else [kinds[0], *kinds[2:7]]
    return pd.DataFrame({f"v{k}": kinds[k % len(kinds)]() for k in range(columns)})


def write(data, path):
    if path.suffix == ".csv":
        return data.to_csv(path, index=False)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (list(data), *data.astype(object).where(data.notna(), None).to_numpy().tolist()):
        sheet.append(row)
    return book.save(path)


def child(reader, path, small):
    READERS[reader](small)  # load what it imports on first use
    before = memory("VmRSS")
    start = time.process_time()
    READERS[reader](path)
    return time.process_time() - start, memory() - before


def beside(library, suffix, shapes):
    with tempfile.TemporaryDirectory() as folder:
        path, small, last = Path(folder, f"data{suffix}"), Path(folder, f"small{suffix}"), None
        write(table(300, 8), small)
        for shape in shapes:
            write(table(*shape), path)
            runs = np.array([[in_child(__file__, name, path, small) for name in ("ours", library)] for _ in range(7)])
            ours, (slower, larger) = np.median(runs[:, 0], axis=0), map(statistics.median, (runs[:, 0] / runs[:, 1]).T)
            least = runs[:, 0, 0].min() / runs[:, 1, 0].min()  # a virtual machine can be slow to hand over new memory
            tenfold = (
                " ({:.1f} and {:.1f} times the tenth)".format(*ours / last[1])
                if last and shape[0] == 10 * last[0]
                else ""
            )
            print(
                f"{suffix} {shape}: {ours[0]:.2f} s, {ours[1] / 1e6:.0f} MB{tenfold}; of {library}: time "
                f"{slower:.2f} ({least:.2f} between the quickest runs), memory {larger:.2f}",
                flush=True,
            )
            last = shape[0], ours


def csv():
    beside("pandas", ".csv", [(100_000, 8, False), (1_000_000, 8, False), (100_000, 80, False), (1_000_000, 8)])


def xlsx():
    beside("calamine", ".xlsx", [(5_000, 8), (50_000, 8)])


def limit():
    def capped():
        resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)

    with tempfile.NamedTemporaryFile(suffix=".csv.gz") as file:
        file.write(gzip.compress(b"y,x\n") + gzip.compress(b"1,2\n0,3\n" * 12_500_000) * 50)
        file.flush()
        command, done = (
            [sys.executable, "-m", "pylme4gm", "fit", file.name, "--formula", "y ~ x", "--family", "poisson"],
            [],
        )
        seconds = timed(lambda: done.append(subprocess.run(command, capture_output=True, text=True, preexec_fn=capped)))
    print(
        f"5 GB in a gzip file, under a 6 GB cap: exit status {done[0].returncode} in {seconds:.1f} s. {done[0].stderr}"
    )


if __name__ == "__main__":
    timing.run([csv, xlsx, limit], child)
