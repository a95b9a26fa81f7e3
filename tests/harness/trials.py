"""Follows a cure, the advice or the report on a workload, and lets EXPLAIN judge the result."""

import re
from dataclasses import dataclass, field
from typing import Any

import psycopg

from harness.session import Session
from harness.workloads import Problem, Workload

# Statements that only finish the step above them.
SEQUEL = re.compile(r"VACUUM|ANALYZE|DROP INDEX")


def query_pages(db: Session, query: str) -> int:
    """Buffer accesses of a second run, since the first also fills the session's caches."""
    db.analyze(query)
    plan = db.analyze(query)
    return int(plan["Shared Hit Blocks"] + plan["Shared Read Blocks"])


def pages(db: Session, w: Workload) -> list[int]:
    return [query_pages(db, query) for query in w.queries]


def weighted(w: Workload, found: list[int], problem: Problem | None = None) -> int:
    positions = problem.queries if problem else range(1, len(found) + 1)
    return sum(w.calls[at - 1] * found[at - 1] for at in positions)


def flush_statistics(db: Session) -> None:
    db.run("SELECT pg_stat_force_next_flush()")
    db.run("SELECT pg_stat_clear_snapshot()")


def updates_are_hot(db: Session, w: Workload) -> bool:
    if not w.hot_update:
        return False
    sql = "SELECT sum(n_tup_hot_upd) FROM pg_stat_user_tables"
    flush_statistics(db)
    before = db.value(sql)
    updated = db.run(w.hot_update).rowcount
    flush_statistics(db)
    return bool(db.value(sql) - before > updated / 2)


def advise(db: Session, w: Workload) -> list[dict[str, Any]]:
    sql = "SELECT * FROM query_advice(%s::text[], %s::float8[]) ORDER BY step"
    return db.records(sql, [w.queries, w.calls])


def statements(steps: list[dict[str, Any]]) -> str:
    return " | ".join(f"{it['finding']}: {it['ddl']}" for it in steps) or "no advice"


@dataclass
class Trial:
    """What came of following advice. Each failure has a kind and a line that tells of it."""

    workload: Workload
    failures: list[tuple[str, str]] = field(default_factory=list)
    steps: list[dict[str, Any]] = field(default_factory=list)
    cured: int = 0
    # Of `pages_after`, relative to the real figure.
    errors: list[float] = field(default_factory=list)

    def fail(self, kind: str, detail: str) -> None:
        line = f"{self.workload.name}: {kind}: {detail} [{statements(self.steps)}]"
        self.failures.append((kind, " ".join(line.split())))

    def run(self, db: Session, ddl: str) -> None:
        try:
            db.run(ddl)
        except psycopg.Error as error:
            self.fail("error", f"{ddl}: {error}")


def follow_cure(db: Session, w: Workload) -> list[int]:
    """The pages of each query after the planted cures. Raises if silence could pass for one."""
    before = pages(db, w)
    for problem in w.problems:
        for statement in problem.cure:
            db.run(statement)
    after = pages(db, w)
    weak = any(weighted(w, before, it) < 3 * weighted(w, after, it) for it in w.problems)
    if weak or weighted(w, after) > weighted(w, before):
        raise RuntimeError(f"{w.name}: the planted cure takes {before} pages to {after}")
    return after


def follow_advice(db: Session, w: Workload, planted: list[int]) -> Trial:
    trial = Trial(w)
    was_hot = updates_are_hot(db, w)
    before = after = pages(db, w)
    try:
        steps = trial.steps = advise(db, w)
    except psycopg.Error as error:
        trial.fail("error", str(error))
        return trial
    if steps and w.healthy:
        trial.fail("needless", f"{before} pages")
    for step, following in zip(steps, [*steps[1:], None], strict=False):
        trial.run(db, step["ddl"])
        if following and SEQUEL.match(following["ddl"]):
            continue
        after = pages(db, w)
        predicted, real = step["pages_after"], weighted(w, after)
        trial.errors.append(abs(predicted / real - 1))
        if trial.errors[-1] > 0.25:
            detail = f"step {step['step']} predicted {predicted:.0f} pages, real {real}"
            trial.fail("prediction", f"{detail}: {after} times {w.calls} for {w.queries}")

    helps, hurts = ({at for it in steps for at in it[name] or []} for name in ["helps", "hurts"])
    for problem in w.problems:
        was, now, best = (weighted(w, it, problem) for it in [before, after, planted])
        found = not helps.isdisjoint(problem.queries)
        if found and now <= 2 * best:
            trial.cured += 1
            continue
        queries = [w.queries[at - 1] for at in problem.queries]
        detail = f"{was} pages became {now}, and {best} after {problem.cure[0]}, for {queries}"
        trial.fail("not cured" if found else "not found", detail)
    if weighted(w, after) > weighted(w, before):
        trial.fail("worse", f"{before} pages became {after}, times {w.calls}")
    for at, (query, was, now) in enumerate(zip(w.queries, before, after, strict=True), 1):
        if now > 1.2 * was and at not in hurts:
            trial.fail("unnamed hurt", f"{was} pages became {now} for {query}")
    if steps and (again := advise(db, w)):
        trial.fail("second call", f"{after} pages, and then {statements(again)}")
    warned = any("HOT" in it["advice"] for it in steps)
    if was_hot and not warned and not updates_are_hot(db, w):
        trial.fail("lost HOT", f"no warning for {w.hot_update}")
    return trial


def follow_report(db: Session, w: Workload) -> Trial:
    """Twice, since the second report may drop an index that the first replaced."""
    trial = Trial(w)
    was_hot = updates_are_hot(db, w)
    before = pages(db, w)
    for _ in range(2):
        for query, calls in zip(w.queries, w.calls, strict=True):
            for _ in range(calls):
                db.analyze(query)
        flush_statistics(db)
        steps = db.records("SELECT * FROM sortedness_report(1000000) WHERE ddl IS NOT NULL")
        if not steps:
            break
        trial.steps += steps
        for step in steps:
            trial.run(db, step["ddl"])
        after = pages(db, w)
        if weighted(w, after) > weighted(w, before):
            trial.fail("report worse", f"{before} pages became {after}, for {w.queries}")
            break
    if was_hot and not updates_are_hot(db, w):
        trial.fail("lost HOT", f"the report ended them for {w.hot_update}")
    return trial
