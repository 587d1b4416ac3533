"""Measure what xpcv/_ground/tuning.py states.

    python -m bench.tune [--backend cupy] [NAME ...]
    python -m bench.tune --backend cupy --set-from RUN.json

It prints the device's prices beside its profile's. Each NAME, a constant or a field of the profile,
is then timed at a quarter and at four times its value, on the jobs of bench/jobs.py. "all" names
every one. A constant deserves a change only if some job gains 15% and none loses.

``--set-from`` takes a run of the ``gpu`` suite, and writes into that file the GPU's prices and the
threshold of ``"auto"``.
"""

import argparse
import contextlib
import json
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from xpcv._ground import tuning
from xpcv._ground.backend import open_place
from xpcv._ground.libraries import to_host

from . import jobs, timing


def prices(place, seconds):
    """In multiply-adds of a large product."""
    xp, rng, size = place.xp, np.random.default_rng(0), 4000 if place.on_gpu else 1000
    scores = 1 << 25 if place.on_gpu else 1 << 20  # cells, about as many as a chunk has

    def each(count, function, *shapes):
        arrays = [place.put(rng.random(shape)) for shape in shapes]

        def run():
            to_host(xp.reshape(function(*arrays), (-1,))[:1])  # It waits for the device.

        return timing.limited(1, lambda limit: timing.whole(run, limit), seconds).seconds / count

    def calls(x):
        for _ in range(1000):
            x = xp.reshape(x * xp.sum(x), (-1,)) / 10
        return x

    models, k = scores // 4000, 500 if place.on_gpu else 200
    measured = tuning.Work(
        each(size**3, xp.matmul, (size, size), (size, size)),
        each(scores, xp.matmul, (models, 1, 20), (models, 20, 200)),
        each(scores, xp.multiply, (scores,), (scores,)),
        each(10 * k**3, lambda x: xp.linalg.eigh(x + x.mT)[1], (10, k, k)),
        each(3000, calls, (10,)),
        each(1, lambda x: xp.linalg.svd(x)[1], (40, 40)),
    )
    return tuning.Work(*(price / measured.multiply_adds for price in measured))


@contextlib.contextmanager
def scaled(name, factor, place):
    """Modules hold their own references to a constant."""
    profile = place.profile
    if name in profile._fields:
        value = getattr(profile, name)
        changed = profile._replace(**{name: type(value)(value * factor)})
        with mock.patch.object(tuning, "GPU" if place.on_gpu else "CPU", changed):
            yield
        return
    value = getattr(tuning, name)
    with contextlib.ExitStack() as patches:
        for key, module in list(sys.modules.items()):
            if key.startswith("xpcv._") and vars(module).get(name) is value:
                patches.enter_context(mock.patch.object(module, name, type(value)(value * factor)))
        yield


def effects(name, place, chosen):
    """For each factor, the jobs that gain and lose most, with their times over the usual."""
    ratios = {0.25: {}, 4: {}}
    for job in chosen:
        times = {factor: [] for factor in (1, *ratios)}
        for _ in range(3):
            for factor, seconds in times.items():
                with scaled(name, factor, place):
                    seconds.append(jobs.timed(job, place.put)[0])
        for factor, by_job in ratios.items():
            by_job[job] = min(times[factor]) / min(times[1])
    for factor, by_job in ratios.items():
        ends = (pick(by_job, key=by_job.get) for pick in (min, max))
        yield f"{name} x {factor}: " + "; ".join(f"{by_job[job]:.2f} for {job}" for job in ends)


def threshold(run):
    """The work from which a GPU serves the run's jobs best, and the worst time that it leaves
    over the better device's. Of thresholds that tie in that, the least loss in all decides."""
    timed = [case for case in run["cases"].values() if case["table"] == "gpu"]
    work = np.array([case["work"] for case in timed])
    cores, sent = (
        np.array([case["others"][name]["seconds"] for case in timed])
        for name in ("all cores", "with the transfer")
    )
    levels = np.unique(np.r_[work.min() / 4, work, 4 * work.max()])
    between = np.sqrt(levels[1:] * levels[:-1])
    losses = np.where(work >= between[:, None], sent, cores) / np.minimum(sent, cores)
    best = np.lexsort((np.log(losses).sum(axis=1), losses.max(axis=1)))[0]
    return between[best], losses[best].max()


def _short(number):
    return re.sub(r"e\+0?", "e", f"{float(f'{number:.2g}'):g}")


def with_measured(source, measured, worth, device):
    """The text of tuning.py, with these prices and this threshold."""
    fields = ", ".join(f"{name}={_short(price)}" for name, price in measured._asdict().items())
    for pattern, new in (
        (
            r"(?:^#.*\n)+GPU = Profile\(\s*Work\([^)]*\)",
            f"# Measured on {device}.\nGPU = Profile(\n    Work({fields})",
        ),
        (r"(?<=^WORTH_A_GPU = )\S+", _short(worth)),
    ):
        source, found = re.subn(pattern, new, source, flags=re.MULTILINE)
        assert found == 1, pattern
    return source


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--quick", action="store_true", help="only a check that it runs")
    parser.add_argument("--set-from", type=Path, metavar="RUN.json")
    options = parser.parse_args()
    place = open_place(options.backend)
    run = options.set_from and json.loads(options.set_from.read_text())
    if run and not (place.on_gpu and run["machine"]["device"] and run["machine"]["size"] == "full"):
        parser.error("--set-from needs --backend cupy, and a run on a GPU with --size full")
    stated, measured = place.profile.prices, prices(place, 0.01 if options.quick else 1)
    for name, *pair in zip(stated._fields, measured, stated):
        print("{}: measured {:.3g}, stated {:.3g}".format(name, *pair))
    if run:
        (worth, loss), path = threshold(run), Path(tuning.__file__)
        print(f"WORTH_A_GPU: {worth:.2g}, which leaves at worst {loss:.2f} times the better time")
        path.write_text(with_measured(path.read_text(), measured, worth, run["machine"]["device"]))
    names = options.names
    if names == ["all"]:
        numbers = (name for name, value in vars(tuning).items() if isinstance(value, int | float))
        names = [*tuning.Profile._fields[1:], *numbers]
    for name in names:
        print(*effects(name, place, jobs.SMALL if options.quick else jobs.JOBS), sep="\n")


if __name__ == "__main__":
    main()
