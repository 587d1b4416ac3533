"""The figures of the benchmark report."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

BASELINES = ("NIPALS", "bidiag2", "PKPLS", "PKPLS with lookups")


def headline(cases):
    figure = Figure(figsize=(9, 1.2 + 0.5 * len(cases)), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(cases))
    rivals = [case["rivals"][0]["name"] for case in cases]
    theirs = np.array([case["others"][rival]["seconds"] for case, rival in zip(cases, rivals)])
    ours = np.array([case["seconds"] for case in cases])
    bars = ax.barh(places - 0.2, ours, 0.4, label="xpcv")
    ax.bar_label(bars, [f"{gain:.{int(gain < 10)}f}x as fast" for gain in theirs / ours], padding=3)
    bars = ax.barh(places + 0.2, theirs, 0.4, color="0.75", label="the fastest peer")
    ax.bar_label(bars, [rival.split(" (")[0] for rival in rivals], padding=3, color="0.35")
    ax.set_yticks(places, [case["label"] for case in cases])
    ax.set(xscale="log", xlabel="seconds", xlim=(ours.min() / 3, theirs.max() * 8))
    ax.yaxis.set_inverted(True)
    ax.legend(loc="upper right")
    return figure


def timings(cases):
    rows, columns = (sorted({case["cell"][i] for case in cases}) for i in (1, 2))
    figure = Figure(figsize=(3 * len(columns) + 2, 2.4 * len(rows) + 0.6), layout="constrained")
    axes = figure.subplots(len(rows), len(columns), squeeze=False)
    for (i, j), ax in np.ndenumerate(axes):
        own = [case for case in cases if case["cell"][1:3] == [rows[i], columns[j]]]
        counts = [case["cell"][3] for case in own]
        for name in BASELINES:
            ax.plot(
                counts,
                [case["others"][name]["seconds"] for case in own],
                ".-",
                linewidth=1,
                label=name,
            )
        peers = [
            min(t["seconds"] for name, t in case["others"].items() if name not in BASELINES)
            for case in own
        ]
        ax.plot(counts, peers, ".:", color="0.5", label="the fastest peer")
        ax.plot(
            counts,
            [case["seconds"] for case in own],
            "o-",
            color="black",
            markersize=4,
            label="xpcv",
        )
        ax.set(yscale="log", title=own[0]["label"])
        ax.set_xticks([a for a in counts if a not in (2, 3)] or counts)
        ax.yaxis.set_minor_formatter(NullFormatter())
    figure.supxlabel("components")
    figure.supylabel("seconds")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def accuracy(cases):
    figure = Figure(figsize=(4.5 * len(cases), 3.2), layout="constrained")
    for ax, case in zip(figure.subplots(1, len(cases), sharey=True, squeeze=False)[0], cases):
        for row in case["rows"]:
            low, middle, high = np.maximum(row["quantiles"], 1e-16)
            counts = np.arange(1, len(middle) + 1)
            ax.plot(counts, middle, label=row["name"])
            ax.fill_between(counts, low, high, alpha=0.2)
        ax.set(
            yscale="log", title=f"responses: {case['rows'][0]['responses']}", xlabel="components"
        )
    figure.axes[0].set_ylabel("difference / sd(y): median, 5% to 95%")
    figure.axes[0].legend()
    return figure


def draw_all(tables, folder):
    wanted = {
        "headline": (
            headline,
            [c for c in tables["spectra"] + tables["more"] if c.get("headline")],
        ),
        "leave-one-out": (timings, [case for case in tables["grid"] if case["cell"][0] == "loo"]),
        "10-fold": (timings, [case for case in tables["grid"] if case["cell"][0] == 10]),
        "accuracy": (accuracy, tables["accuracy"]),
    }
    for name, (draw, cases) in wanted.items():
        if cases:
            draw(cases).savefig(folder / f"{name}.png", dpi=90)
