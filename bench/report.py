"""Turn saved runs into docs/results.md, docs/reproductions.md and the figures.

    python -m bench.report bench/out/*.json [--docs FOLDER]

Where runs hold the same case, the later one counts. A section of which they hold no case is kept.
If one is kept from another kind of machine, so is the page's head, and the new ones name their own.
"""

import argparse
import collections
import json
import re
from pathlib import Path

import numpy as np

from . import figures

# Tables that are the same on any machine
UNTIMED = ("held out", "defaults", "verdicts", "adjustments", "local rates", "auto grid")
PAPER_ROWS, PAPER_CLASSES = 38_781, 1774
# Liland et al.'s Table 2: time over that of one NIPALS fit, and of one PKPLS fit.
TABLE_2 = {"leave-one-out": (0.49, 3.2), "10-fold": (0.11, 0.75), "10 x 9 double CV": (0.25, 1.6)}


def load(paths):
    """The machine, and each table's cases. Those in float32 make tables of their own."""
    runs = sorted((json.loads(path.read_text()) for path in paths), key=lambda run: run["started"])
    cases = {
        (run["machine"]["dtype"], name): case for run in runs for name, case in run["cases"].items()
    }
    tables = collections.defaultdict(list)
    for (dtype, _), case in cases.items():
        for table in filter(None, (case["table"], case.get("also"))):
            tables[table if dtype == "float64" else f"{table}, float32"].append(case)
    # The least disturbed run describes the machine best.
    machines = [run["machine"] for run in runs]
    best = max(machines, key=lambda one: (one["dtype"] == "float64", one["gemm_rate"]))
    versions = {name: version for one in machines for name, version in one["versions"].items()}
    return best | {"versions": versions}, tables


def markdown(rows):
    def cell(value):
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [
        list(rows[0]),
        ["---"] * len(rows[0]),
        *([cell(v) for v in row.values()] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def duration(seconds):
    for limit, unit, size in (
        (1, "ms", 1e-3),
        (600, "s", 1),
        (7200, "min", 60),
        (np.inf, "h", 3600),
    ):
        if seconds < limit:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    raise ValueError(seconds)


def megabytes(size):
    return "" if size is None else f"{size / 1e6:,.{0 if size > 1e7 else 1}f} MB"


def other(timing):
    return duration(timing["seconds"]) + "†" * timing["extrapolated"] + "‡" * (not timing["agrees"])


def ratio(speedup, as_time=False):
    return (
        f"{1 / speedup:.2f} times its time"
        if as_time
        else f"{speedup:,.{0 if speedup >= 100 else 1}f}x"
    )


def speedup(case, which=0):
    return case["others"][case["rivals"][which]["name"]]["seconds"] / case["seconds"]


def rivals(cases):
    return markdown(
        [
            {
                "case": case["label"],
                "xpcv": duration(case["seconds"]),
                "against": rival["name"],
                "its time": other(case["others"][rival["name"]]),
                "xpcv is": ratio(speedup(case, which), rival["as_time"]),
            }
            for case in cases
            for which, rival in enumerate(case["rivals"])
        ]
    )


def peers(cases):
    def best(case, family):
        own = [t for name, t in case["others"].items() if name.startswith(family)]
        return other(min(own, key=lambda t: (not t["agrees"], t["seconds"]))) if own else ""

    families = ("ikpls", "scikit-learn", "fastpls", "R pls")
    return markdown(
        [
            {"case": case["label"], "xpcv": duration(case["seconds"]), "form": case["form"]}
            | {family: best(case, family) for family in families}
            | {"xpcv is": ratio(speedup(case))}
            for case in cases
            if "scikit-learn" in case["others"]
        ]
    )


def table_2(cases):
    rows = []
    for case in (case for case in cases if "one X @ X.T" in case["others"]):
        row = {"case": case["label"], "over one X @ X.T": f"{1 / speedup(case):.2f}"}
        for name, printed in zip(
            ("one NIPALS fit", "one PKPLS fit"), TABLE_2[case["label"].split(",")[0]]
        ):
            own = case["others"].get(name)
            row[f"over {name}"] = (
                f"{case['seconds'] / own['seconds']:.2f} ({printed})" if own else ""
            )
        rows.append(row)
    return markdown(rows)


def grid(cases):
    counts = sorted({case["cell"][3] for case in cases})
    rows = collections.defaultdict(lambda: dict.fromkeys((f"A = {a}" for a in counts), ""))
    for case in cases:
        gain = speedup(case)
        rows[case["label"]][f"A = {case['cell'][3]}"] = (
            f"**{gain:.2f}**" if gain < 1 else ratio(gain)[:-1]
        )
    lost = [case for case in cases if speedup(case) < 1]
    text = f"xpcv is fastest in {len(cases) - len(lost)} of {len(cases)} cells."
    if lost:
        behind = max(case["seconds"] * (1 - speedup(case)) for case in lost)
        text += f" In the {len(lost)} in bold it is slower, by at most {duration(behind)}."
    return f"{text}\n\n{markdown([{'case': label} | row for label, row in rows.items()])}"


def auto(cases):
    slow = [case for case in cases if speedup(case) < 1 / 1.3]
    wrong = [case for case in slow if case["form"] != case["rivals"][0]["name"]]
    text = (
        f"In {len(cases) - len(slow)} of {len(cases)} cases `auto` took at most 1.3 "
        "times as long as "
        f"the best accurate form; the median is {np.median([1 / speedup(c) for c in cases]):.2f}."
    )
    if not slow:
        return text
    text += f" In {len(slow) - len(wrong)} of the others it ended in that very form."
    rows = [
        {
            "case": c["label"],
            "auto": f"{c['form']}, {duration(c['seconds'])}",
            "best": c["rivals"][0]["name"],
            "ratio": 1 / speedup(c),
        }
        for c in slow
    ]
    return f"{text}\n\n{markdown(rows)}"


def efficiency(case):
    return f"{duration(case['seconds'])}, {case['gemm_share']:.0%}, {megabytes(case['peak_bytes'])}"


def scaling(cases):
    rows = collections.defaultdict(dict)
    for case in cases:
        rows[case["label"]][case["growth"]] = efficiency(case)
    return markdown([{"case": label} | row for label, row in rows.items()])


def memory(cases):
    return markdown(
        [
            {
                "case": c["label"],
                "time": duration(c["seconds"]),
                "peak": megabytes(c["peak_bytes"]),
                "limit": f"{megabytes(c['limit_bytes'])} ({c['limit_reason']})",
            }
            for c in cases
        ]
    )


def kmers(cases):
    case = cases[-1]
    rows, classes = PAPER_ROWS / case["n"], PAPER_CLASSES / case["classes"]
    rest = case["seconds"] - case["kernel_seconds"]
    seconds = case["kernel_seconds"] * rows**2 + rest * rows**2 * classes
    size = 8 * (2 * PAPER_ROWS**2 + 2 * PAPER_ROWS * PAPER_CLASSES)
    return (
        f"{rivals(cases)}\n\n**An estimate, not a measurement:** at the paper's 38,781 "
        "rows and 1,774 "
        f"classes this machine would take at most about {duration(seconds)}, and need "
        f"{size / 1e9:.0f} GB "
        "(the kernel, a second one while it is summed, and the responses; half of that "
        "in float32). "
        "It scales the last case's kernel by rows², and all the rest by rows² x classes. The paper "
        "took 11 hours on ten cores."
    )


def dask(cases):
    return markdown(
        [
            {
                "case": c["label"],
                "threads": duration(c["seconds"]),
                "Dask workers": other(c["others"]["Dask"]),
            }
            for c in cases
        ]
    )


def gpu(cases):
    def peer(case, on_gpu):
        names = [
            name
            for name in case["others"]
            if name.startswith("ikpls") and ("JAX" in name) == on_gpu
        ]
        if not names:
            return ""
        others = case["others"]
        best = min(names, key=lambda name: (not others[name]["agrees"], others[name]["seconds"]))
        compiling = (
            f" (+ {duration(case['compiling'][best])})" if on_gpu and "loop" not in best else ""
        )
        return other(others[best]) + compiling

    def row(case):
        cores, sent, auto = (
            case["others"][key] for key in ("all cores", "with the transfer", "auto")
        )
        better = min(cores["seconds"], sent["seconds"])
        return {
            "job": case["label"],
            "GPU": duration(case["seconds"]),
            "with the transfer": other(sent),
            "first call": duration(case["first_seconds"]),
            "all cores": other(cores),
            "the GPU is": ratio(speedup(case)),
            "over its floor": f"{case['seconds'] / case['floor_seconds']:,.1f}",
            "`auto` over the better": f"{auto['seconds'] / better:.2f}",
            "ikpls, GPU": peer(case, True),
            "ikpls, all cores": peer(case, False),
        }

    return markdown(list(map(row, cases)))


def values(cases):
    return markdown([row for case in cases for row in case["rows"]])


def accuracy(cases):
    keep = ("name", "responses", "draws", "largest")
    return markdown([{key: row[key] for key in keep} for case in cases for row in case["rows"]])


_SPECTRA = "Whole calls with default options, against each peer at its best settings."
_SCALING = (
    "Smooth data: time, share of the matrix-product rate, and peak memory. Only one thing grows "
    "in each column, so leave-one-out with 10 n keeps its number of folds."
)
_WIDENED = "On smooth data `auto` goes to float64 for all but the kernel; a named form does not."
_GPU = (
    "Smooth data unless named. X starts on the GPU; for the transfer, `auto` and the cores, on the "
    "host. The first call includes any kernels that no earlier job has compiled. In brackets is "
    "what JAX spends on compiling in every call of ikpls."
)
# (table, heading, what it shows, how to write it)
SPEED = [
    (
        "spectra",
        "Real and smooth spectra",
        f"{_SPECTRA} 20 components.\n\n![Speed-ups](figures/headline.png)",
        peers,
    ),
    ("more", "Scaling, double CV, wide data and several responses", "", rivals),
    ("spectra, float32", "The same spectra in float32", f"{_SPECTRA} 15 components.", peers),
    ("more, float32", "The other cases in float32", "", rivals),
    (
        "held out",
        "Intervals and limits on new rows",
        "The share of new rows inside 95% intervals, outside the 95% limits of `distances`, and "
        'flagged by the interval; then the first two with `"training"`. Means over 100 draws, '
        "at the count that `select()` picks unless the name implies another. Real data are split "
        "at random, with a fifth as new rows; the simulations are in `tests/populations.py`.",
        values,
    ),
    (
        "defaults",
        "The default figures against the truth",
        "Means over seeded draws, from `--suite defaults`; the truth is the error on many new "
        "rows. The data are simulated in `tests/rates.py` unless they are named, and then split at "
        "random. In brackets is the bias of the error that chose the count. Wrong references are "
        "off by 8 RMSECVs, and a tenth of the rows unless they are counted. A spoilt spectrum is "
        "off by 10 usual residuals; for the drift, of 5, it is off by 100. Tecator has far spectra "
        "of its own, whose long tail hides much of that drift.",
        values,
    ),
    (
        "verdicts",
        "Checks of a calibration",
        "Smooth data, from `--suite life`: 60 calibration rows and 20 new samples, or for "
        '"many new" 100 and 200. The new instrument has a curved baseline, and 1% more gain.',
        values,
    ),
    (
        "adjustments",
        "Corrections and transfers",
        "From 60 calibration rows, of which Kennard-Stone picks ten standards, over 200 draws. "
        "Corn goes from m5 to mp5 and mp6, after `sg:15,2,1`; its RMSEP is the geometric mean over "
        "those and the four constituents. Then the shares of new rows that 95% intervals cover and "
        "that are flagged, and of those flagged once a band is added (0.01 high on corn). With 300 "
        "columns the smooth bands are narrower than the window of PDS.",
        values,
    ),
    ("methods", "The other methods", "", rivals),
    (
        "selection",
        "Variable selection",
        "With 10 components unless named. xpcv's time includes the final model.",
        rivals,
    ),
    ("gaps", "Permutations with gaps", "5% of the cells are missing.", rivals),
    (
        "local",
        "Local PLS",
        "On `simulate_library`, with 20 components. The loop is a search with NumPy and an ikpls "
        "fit for each row and setting; it is timed on some of the rows, at its best number of "
        "threads, and scaled. xpcv's times include any kernel, and its tuning includes the nested "
        "error and the global model.",
        values,
    ),
    (
        "local rates",
        "Local PLS on new rows",
        "With default options. Each quarter of the rows is new in turn, in 8 random divisions; the "
        "global model has the count of lowest RMSECV. NIRsoil has had SNV and a first derivative.",
        values,
    ),
    ("local memory", "Memory of local PLS", "Of a library whose kernel does not fit.", values),
    ("responses", "Joint PLS of many responses", "300 x 500, with 10 components.", values),
    (
        "grids",
        "Grids of recipes",
        "200 recipes: 40 Savitzky-Golay filters, alone or with SNV or MSC before or after; 15 "
        "components. Double CV is 10 repetitions of 4 x 7 folds. The loop is SciPy's steps and "
        "ikpls, applies once what learns nothing, and finds only the inner errors. It is timed "
        "on some of the recipes and folds, at its best algorithm and threads, and scaled. The "
        "largest job is simulated, and timed on 30 of its 600 recipes.",
        values,
    ),
    (
        "auto grid",
        "The standard grid on new rows",
        'The RMSEP of `fit` with `preprocess="auto"`, and with the others over that, from 10 draws '
        "of a quarter of the samples. The derivative is `sg:11,2,1`.",
        values,
    ),
    (
        "release",
        "Against release 0.2.0",
        "The same calls on smooth data, in turns; the best time of each. Every call now also looks "
        "for replicates, and every fitted model for outliers.",
        values,
    ),
    ("reader", "Reading a CSV file", "Time, and the peak memory of the whole process.", values),
    ("memory", "Memory", "The peak is what the call allocates beyond its inputs.", memory),
    ("search memory", "Memory of searches", "With 5 components.", memory),
    ("kmers", "One class against all", "", kmers),
    ("scaling", "Ten times the size", _SCALING, scaling),
    ("scaling, float32", "Ten times the size, in float32", _SCALING, scaling),
    ("auto", "The choice of form", "", auto),
    ("auto, float32", "The choice of form, in float32", _WIDENED, auto),
    ("dask", "Worker processes", "A local Dask cluster against threads, on the same cores.", dask),
    ("gpu", "On a GPU", _GPU, gpu),
    ("gpu, float32", "On a GPU, in float32", _GPU, gpu),
    ("cold", "A GPU with no compiled kernels", "The time of the whole process.", values),
    ("threads", "More threads", "The speed-up over one thread, on the GPU's host.", values),
    (
        "grid",
        "Liland et al.: Table 1, Figures 1 and 2",
        "On the paper's uniform data: the time of the fastest peer or baseline over "
        "xpcv's.\n\n![Leave-one-out](figures/leave-one-out.png)\n![10-fold](figures/10-fold.png)",
        grid,
    ),
    (
        "table 2",
        "Liland et al.: Table 2",
        "xpcv's time over that of one product, or of one fit to all rows; the paper's own ratio "
        "is in brackets. Double CV includes its final model.",
        table_2,
    ),
    ("liland", "Liland et al.: several responses, and PCR", "", rivals),
    (
        "accuracy",
        "Liland et al.: Figure 3",
        "Differences from NIPALS over sd(y), leave-one-out on 100 x 1,000, up to 50 "
        "components.\n\n![Accuracy](figures/accuracy.png)",
        accuracy,
    ),
]
VALUES = [
    (
        "repetitions",
        "Filzmoser et al.: repetitions",
        "The spread of rdCV's result over runs with different seeds.",
        values,
    ),
    (
        "preprocessing",
        "Kucheryavskiy et al.: the preprocessing grid",
        "17 candidates on Tecator fat, 4 folds.",
        values,
    ),
    (
        "pls2",
        "PV-sets of several responses",
        "Tecator's three responses, scope `exact`, against cross-validation.",
        values,
    ),
    (
        "pca",
        "Camacho & Ferrer: minimum PRESS and chosen counts",
        "The mean minimum PRESS of each imputation over 20 draws, then each scheme's commonest "
        "count and in how many draws. The paper's value is in brackets.",
        values,
    ),
    (
        "standard errors",
        "Faber & Bro: the simulation",
        "The mean sd of t-values over 100 runs, as a range over the four analytes. It "
        "should be near 1.",
        values,
    ),
    (
        "coverage",
        "Faber & Bro: coverage of 95% intervals",
        "Tecator: the test rows that repeat no training row. Dorrit: each row left out in turn, "
        "N-PLS with 4 components.",
        values,
    ),
]


def header(own):
    blas = "; ".join(
        sorted({f"{b['internal_api']} {b['version']} ({b['architecture']})" for b in own["blas"]})
    )
    versions = ", ".join(f"{name} {version}" for name, version in own["versions"].items())
    device = f"GPU: {own['device']}" if own["device"] else "No GPU was used"
    return (
        "# Measured results\n\nWritten by `python -m bench.report`. "
        "[Benchmarks](benchmarks.md) gives the method.\n\n"
        f"- Machine: {own['cpu']}, {own['cores']} cores, "
        f"{(own['memory'] or 0) / 2**30:.0f} GiB. {device}.\n"
        f"- A large matrix product runs at {own['gemm_rate'] / 1e9:.0f} billion multiply-adds a "
        f"second, with {blas}.\n"
        f"- Python {own['python']}, {versions}.\n"
        f"- Options: `--backend {own['backend']} --size {own['size']}`.\n"
        "- † extrapolated from a sample of the folds. ‡ its answer differs, so it is not "
        "counted as a rival."
    )


_VALUES_HEADER = (
    "# The papers' tables, reproduced\n\nWritten by `python -m bench.report`, from "
    "`nox -s bench -- --size full --suite papers`."
)


def hardware(head):
    """A head's lines on the machine and its BLAS."""
    return " ".join(re.findall(r"^- ((?:Machine|A large matrix product).*)", head, re.MULTILINE))


def kind_of_machine(head):
    """The rate and the versions change from run to run on the same one."""
    machine, _, blas = hardware(head).partition("A large matrix product")
    return machine, set(re.findall(r"\((\w+)\)", blas))


def write_page(path, head, sections, tables):
    old_head, *earlier = path.read_text("utf-8").split("\n## ") if path.exists() else [head]
    kept = {part.partition("\n")[0]: f"## {part.strip()}" for part in earlier}
    keeps_some = any(heading in kept and not tables[table] for table, heading, *_ in sections)
    parts, elsewhere = [], ""
    if keeps_some and kind_of_machine(old_head) != kind_of_machine(head):
        head, elsewhere = old_head.strip(), f"**Timed elsewhere.** {hardware(head)}"
    for table, heading, text, write in sections:
        if tables[table]:
            timed = elsewhere * (table not in UNTIMED)
            parts += filter(None, [f"## {heading}", text, timed, write(tables[table])])
        elif heading in kept:
            parts.append(kept[heading])
    if parts:
        path.write_text("\n\n".join([head, *parts]) + "\n", "utf-8")
        print(f"Wrote {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--docs", type=Path, default=Path("bench/out"), help="where to write")
    options = parser.parse_args()
    machine, tables = load(options.runs)
    (options.docs / "figures").mkdir(parents=True, exist_ok=True)
    write_page(options.docs / "results.md", header(machine), SPEED, tables)
    write_page(options.docs / "reproductions.md", _VALUES_HEADER, VALUES, tables)
    figures.draw_all(tables, options.docs / "figures")


if __name__ == "__main__":
    main()
