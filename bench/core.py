"""The core alone: reports what `core/benches` measures."""

import csv
import functools
import itertools
import math
import os
import statistics
import subprocess
import sys

from matplotlib.figure import Figure

from bench.report import Report
from bench.tables import Tables
from harness import ROOT

# Prints the median nanoseconds a key, for keys like those of the "random" shape.
NUMPY_SORT = """
import statistics, sys, time, numpy
keys = numpy.random.default_rng(1).random(int(sys.argv[1])).view(sys.argv[2])
times = []
for _ in range(3):
    copy = keys.copy()
    start = time.perf_counter_ns()
    copy.sort()
    times.append(time.perf_counter_ns() - start)
print(statistics.median(times) / len(keys))
"""


def run_core(what: str, rows: int) -> list[dict[str, str]]:
    command = f"cargo bench --quiet --locked -p inversions-core --bench core -- {what} {rows}"
    output = subprocess.check_output(command.split(), cwd=ROOT, text=True)
    return list(csv.DictReader(output.splitlines(), delimiter="\t"))


@functools.cache
def measure(what: str, rows: int) -> list[dict[str, str]]:
    return run_core(what, rows)


def numpy_sort(rows: int, dtype: str, disabled: str) -> float:
    command = [sys.executable, "-c", NUMPY_SORT, str(rows), dtype]
    env = os.environ | {"NPY_DISABLE_CPU_FEATURES": disabled}
    return float(subprocess.check_output(command, env=env))


def over_numpy(rows: int) -> float:
    """The count's time over that of NumPy's fastest setting, which on some CPUs is not AVX-512."""
    settings = list(itertools.product(["float64", "int64"], ["", "X86_V4 AVX512_ICL AVX512_SPR"]))
    turns = [
        [float(run_core("random", rows)[0]["exact"]), *(numpy_sort(rows, *it) for it in settings)]
        for _ in range(9)
    ]
    own, *numpy = map(statistics.median, zip(*turns, strict=True))
    return float(own / min(numpy))


def speed(report: Report, tables: Tables) -> None:
    rows = {row["shape"]: row for row in measure("speed", tables.rows)}

    def ns(column: str, shape: str = "random") -> float:
        return float(rows[shape][column])

    for shape, row in rows.items():
        columns = {
            "Exact": "exact",
            "Loaded first": "loaded",
            "In 4MB": "spilled",
            "Portable": "portable",
            "Estimate": "approx",
            "`sort_unstable`": "sort_unstable",
        }
        times = {title: f"{ns(column, shape):.1f}" for title, column in columns.items()}
        report.row("core-times", {"Shape": shape, **times, "The estimate's method": row["regime"]})

    def share(*shapes: str) -> float:
        return max(ns("exact", shape) for shape in shapes) / ns("exact")

    beside_sort = functools.partial(report.target, "sorts")
    beside_sort("over Rust's `sort_unstable`", ns("exact") / ns("sort_unstable"), most=0.9)
    beside_sort("over NumPy's sort, at its fastest setting", over_numpy(tables.rows), most=0.6)

    target = functools.partial(report.target, "core")
    target("times as fast as `kendalls`", ns("kendalls") / ns("exact"), least=10)
    target("the same, portable kernel", ns("kendalls") / ns("portable"), least=3)
    target("slowest other shape, over random", share(*(rows.keys() - {"random"})), most=1)
    target("sorted or reversed, over random", share("sorted", "reversed"), most=0.1)
    target("jitter of 32 places, over random", share("jitter 32"), most=0.5)
    target("estimate of random keys, times as fast as exact", ns("exact") / ns("approx"), least=4)
    target(
        "estimate over exact, worst shape",
        max(ns("approx", s) / ns("exact", s) for s in rows),
        most=1.15,
    )


def transfers(report: Report, tables: Tables) -> None:
    n, block = tables.rows // 2, 1024
    figure = Figure(figsize=(10, 4), layout="constrained")
    budgets = itertools.groupby(measure("transfers", n), key=lambda row: int(row["memory"]))
    for axes, (memory, group) in zip(figure.subplots(1, 2, sharey=True), budgets, strict=True):
        rows = sorted(group, key=lambda row: int(row["inversions"]))
        counts = [max(int(row["inversions"]), 1) for row in rows]
        axes.plot(
            counts,
            [float(row["non_adaptive"]) for row in rows],
            ".",
            color="grey",
            label="non-adaptive counter",
        )
        for shape, marker in [("jitter", "o"), ("outliers", "^")]:
            points = [
                (k, float(row["adaptive"]))
                for k, row in zip(counts, rows, strict=True)
                if row["shape"] == shape
            ]
            axes.plot(*zip(*points, strict=True), marker, markersize=4, label=f"adaptive, {shape}")
        # One write and one read for each level, the first being the input's own.
        levels = [1 + math.log(max(k / n / block, 1), memory / 8 / block) for k in counts]
        axes.plot(
            counts,
            [2 * level for level in levels],
            "k--",
            label="Theorem 1: 2 (1 + log$_{M/B}$(K/NB))",
        )
        axes.set(
            xscale="log",
            xlabel="inversions, K",
            title=f"{n:,} keys, {memory // 1024} kB of memory",
            ylim=(0, None),
        )
    figure.axes[0].set_ylabel("blocks moved, over the data's size")
    figure.axes[1].legend(loc="upper left")
    figure.savefig(report.plot("transfers"), dpi=90)


def calibration(report: Report, tables: Tables) -> None:
    n = tables.rows // 5
    figure = Figure(figsize=(10, 4), layout="constrained")
    colours = {"exact": "tab:green", "cells": "tab:orange", "pairs": "tab:blue"}
    rows = measure("calibration", n)
    summaries: dict[str, dict[str, object]] = {}
    for axes, epsilon in zip(figure.subplots(1, 2, sharey=True), [0.1, 0.01], strict=True):
        runs = [row for row in rows if float(row["epsilon"]) == epsilon]
        for regime, colour in colours.items():
            chosen = [row for row in runs if row["regime"] == regime]
            errors = [abs(float(row["error"])) for row in chosen]
            axes.plot(
                [int(row["inversions"]) for row in chosen],
                errors,
                ".",
                color=colour,
                markersize=3,
                label=regime,
            )
        axes.axhline(epsilon, color="red", label="the promise")
        axes.axhline(
            math.log2(n) / n**0.25, color="black", linestyle="--", label="the paper's bound"
        )
        axes.set_xscale("symlog", linthresh=1e5)
        axes.set_yscale("symlog", linthresh=1e-4)
        axes.set(
            xlabel="inversions",
            title=f"{n:,} keys, epsilon {epsilon}",
            xlim=(-5e4, n * n),
            ylim=(-2e-5, 1),
        )
        for shape, group in itertools.groupby(runs, key=lambda row: row["shape"]):
            seeds = list(group)
            errors = [abs(float(row["error"])) for row in seeds]
            regimes = ", ".join(sorted({row["regime"] for row in seeds}))
            summary = summaries.setdefault(
                shape, {"Shape": shape, "Inversions": f"{int(seeds[0]['inversions']):.2g}"}
            )
            summary[f"ε = {epsilon}: regime"] = regimes
            summary[f"worst error at {epsilon}"] = f"{max(errors):.2%}"
            summary[f"misses at {epsilon}"] = sum(error > epsilon for error in errors)
    for summary in summaries.values():
        report.row("calibration", summary)
    figure.axes[0].set_ylabel("relative error of each seed")
    figure.axes[0].legend(loc="center left")
    figure.savefig(report.plot("calibration"), dpi=90)
