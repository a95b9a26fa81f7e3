"""Runs the benchmarks, and writes their results and plots to target/bench."""

import argparse
from collections.abc import Callable

from bench import (
    advice,
    brin,
    core,
    dashboard,
    diagnostics,
    ordered,
    planner,
    ranks,
    resources,
    sketches,
    speed,
    workloads,
)
from bench.report import Report
from bench.tables import Tables
from harness import Cluster

Section = Callable[[Report, Tables], None]

SECTIONS: dict[str, Section] = {
    "core": core.speed,
    "transfers": core.transfers,
    "calibration": core.calibration,
    "scan": speed.scan,
    "ordered": ordered.over_sum,
    "dashboard": dashboard.dashboard,
    "first": ordered.first_query,
    "keys": ordered.over_postgres,
    "estimates": ordered.estimates,
    "kendall": speed.kendall,
    "types": speed.types,
    "groups": speed.groups,
    "windows": speed.windows,
    "peers": speed.peers,
    "blocks": resources.blocks,
    "cancel": resources.cancel,
    "large": resources.large,
    "sketches": sketches.accuracy,
    "year": sketches.year,
    "trend": ranks.trend,
    "ranks": ranks.ranks,
    "brin": brin.predictions,
    "advice": advice.accuracy,
    "advice-cost": advice.cost,
    "report": advice.daily,
    "workloads": workloads.accuracy,
    "workload-cost": workloads.cost,
    "planner": planner.choices,
    "planner-cost": planner.cost,
    "partitions": diagnostics.partitions,
    "clustering": diagnostics.clustering,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument(
        "--rows", type=int, default=10_000_000, help="the targets are for the default"
    )
    parser.add_argument("--publish", action="store_true", help="also put the results in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")

    report = Report()
    with Cluster() as cluster:
        tables = Tables(cluster.start(), arguments.rows)
        for name in arguments.sections or SECTIONS:
            print(f"== {name}", flush=True)
            SECTIONS[name](report, tables)
    report.save(arguments.publish)


main()
