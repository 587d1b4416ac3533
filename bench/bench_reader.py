"""Reading a large CSV file, against pandas. Each runs in a process of its own, for its peak."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from . import data
from .cases import cases

_SCRIPT = """
import json, pathlib, sys, time, numpy, pandas
from xpcv._faces.reader import TableRequest, read_dataset
path, start = pathlib.Path(sys.argv[1]), time.perf_counter()
X = {call}
seconds = time.perf_counter() - start
status = pathlib.Path("/proc/self/status").read_text()
peak = 1024 * int(status.split("VmHWM:")[1].split()[0])
print(json.dumps([seconds, peak, numpy.asarray(X).sum()]))
"""
_CALLS = {
    "xpcv": "read_dataset(TableRequest(path, y=['fat'])).X",
    "pandas": "pandas.read_csv(path, {options}).iloc[:, 2:]",
}


@cases(
    tiny=[(600, 50, ",")],
    quick=[],
    full=[(11_000, 1000, ","), (11_000, 1000, ";"), (200_000, 50, ","), (1100, 10_000, ",")],
)
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
def test_a_large_table(race, case, tmp_path):
    (n, p, separator), path = case, tmp_path / "large.csv"
    X, y = data.smooth(min(n, 200), p, noise=1e-3)
    options = {"sep": separator, "decimal": "," if separator == ";" else "."}
    frame = pd.DataFrame(X, columns=900 + 2 * np.arange(p))
    frame.insert(0, "fat", y)
    header, *lines = frame.to_csv(index=False, float_format="%.6f", **options).splitlines()
    with open(path, "w") as file:
        file.write(f"id{separator}{header}\n")
        for i in range(n):  # No two rows are alike.
            line = lines[i % len(lines)]
            file.write(f"S{i}{separator}{line[:-6]}{i:06}\n")

    def measure(name):
        script = _SCRIPT.format(call=_CALLS[name].format(options=f"**{options}"))
        runs = range(1 if race.size == "tiny" else 3)
        return min(
            json.loads(subprocess.check_output([sys.executable, "-c", script, path])) for _ in runs
        )

    def compare():
        ours, theirs = map(measure, _CALLS)
        assert ours[2] == pytest.approx(theirs[2], rel=1e-12)
        return [
            {
                "table": f"{n:,} x {p:,}{', decimal commas' * (separator == ';')}",
                "file": f"{path.stat().st_size / 1e6:.0f} MB",
                "xpcv": f"{ours[0]:.2f} s, {ours[1] / 1e6:.0f} MB",
                "pandas": f"{theirs[0]:.2f} s, {theirs[1] / 1e6:.0f} MB",
                "time over pandas'": ours[0] / theirs[0],
                "peak over pandas'": ours[1] / theirs[1],
            }
        ]

    race.figures("reader", f"{n} x {p} {separator}", compare)
