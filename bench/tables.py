"""The data, made on first use, and how queries on it are timed."""

import statistics
import time
from collections.abc import Callable

from harness import Cluster, Session

AMPLE, DEFAULT = "1GB", "4MB"

# The value of row g in a table of n rows.
SHAPES = {
    "random": "random()",
    "sorted": "g",
    "reversed": "-g",
    "jitter 32": "g + 32 * random()",
    "outliers": "CASE WHEN random() < 0.001 THEN {n} * random() ELSE g END",
    "batches": "g * 40 / {n} * 17 % 40 * ({n} / 40) + g % ({n} / 40)",
    "10 values": "floor(10 * random())",
}


def series(rows: int) -> str:
    """Numbers g from 0. In the select list, generate_series stores nothing."""
    return f"(SELECT generate_series(0::int8, {rows - 1}) g) series"


class Tables:
    def __init__(self, cluster: Cluster, rows: int) -> None:
        self.cluster, self.rows = cluster, rows
        cluster.psql("-c", "CREATE EXTENSION inversions")
        self.db = self.connect()

    def connect(self) -> Session:
        """One process, no JIT, and every scan from the table's start."""
        db = self.cluster.connect()
        db.run("LOAD 'inversions'; SET inversions.progress_after = -1")
        db.set(max_parallel_workers_per_gather=0, jit="off", synchronize_seqscans="off")
        return db

    def create(self, name: str, columns: str, rows: int | None = None, then: str = "") -> str:
        if self.db.value("SELECT to_regclass(%s) IS NULL", [name]):
            self.db.run("SELECT setseed(0.5)")
            self.db.run(
                f"CREATE UNLOGGED TABLE {name} AS SELECT {columns} FROM {series(rows or self.rows)}"
            )
            self.db.run(then)
            self.db.run(f"VACUUM (FREEZE, ANALYZE) {name}")
            self.db.run("CHECKPOINT")
        return name

    def results(self, shape: str = "random") -> str:
        """(id bigint, score float8), in the order of id. The random one has a primary key."""
        name = "results_" + shape.replace(" ", "_")
        key = f"ALTER TABLE {name} ADD PRIMARY KEY (id)" if shape == "random" else ""
        return self.create(
            name, f"g AS id, ({SHAPES[shape].format(n=self.rows)})::float8 AS score", then=key
        )

    def pairs(self) -> str:
        return self.create("pairs", "random() AS x, random() AS y")

    def query(self, sql: str, **settings: object) -> Callable[[], object]:
        """A way to run `sql` with settings that last only for it."""

        def run() -> object:
            with self.db.connection.transaction():
                for name, value in settings.items():
                    self.db.run("SELECT set_config(%s, %s, true)", [name, str(value)])
                return self.db.rows(sql)

        return run


def seconds(*contestants: Callable[[], object], rounds: int = 3) -> list[float]:
    """The median time of each. They take turns, so that a slow spell hits them all."""
    times: list[list[float]] = [[] for _ in contestants]
    for _ in range(rounds):
        for contestant, own in zip(contestants, times, strict=True):
            start = time.perf_counter()
            contestant()
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]
