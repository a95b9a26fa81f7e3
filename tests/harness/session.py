"""A connection in autocommit mode, with short ways to ask for results."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import psycopg

# No setting meant for one of the user's own servers may reach these.
for _name in [name for name in os.environ if re.fullmatch(r"PG[A-Z]+", name)]:
    del os.environ[_name]


class Session:
    def __init__(self, socket: Path, database: str, user: str) -> None:
        self.connection = psycopg.connect(
            host=str(socket),
            port=5432,
            dbname=database,
            user=user,
            autocommit=True,
            prepare_threshold=None,
            client_encoding="UTF8",
        )
        self.pid = self.connection.info.backend_pid
        self.major = self.connection.info.server_version // 10000
        self.notices: list[str] = []
        self.connection.add_notice_handler(lambda n: self.notices.append(n.message_primary or ""))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()

    def run(self, sql: str, parameters: Sequence[object] | None = None) -> psycopg.Cursor[Any]:
        return self.connection.execute(sql, parameters)

    def rows(self, sql: str, parameters: Sequence[object] | None = None) -> list[tuple[Any, ...]]:
        return self.run(sql, parameters).fetchall()

    def row(self, sql: str, parameters: Sequence[object] | None = None) -> tuple[Any, ...]:
        (only,) = self.rows(sql, parameters)
        return only

    def value(self, sql: str, parameters: Sequence[object] | None = None) -> Any:
        (only,) = self.row(sql, parameters)
        return only

    def records(self, sql: str, parameters: Sequence[object] | None = None) -> list[dict[str, Any]]:
        cursor = self.run(sql, parameters)
        names = [column.name for column in cursor.description or []]
        return [dict(zip(names, row, strict=True)) for row in cursor]

    def set(self, **settings: object) -> None:
        for name, value in settings.items():
            self.run("SELECT set_config(%s, %s, false)", [name, str(value)])

    def plan(self, sql: str, options: str = "VERBOSE") -> str:
        return "\n".join(line for (line,) in self.rows(f"EXPLAIN (COSTS OFF, {options}) {sql}"))

    def analyze(self, sql: str) -> dict[str, Any]:
        """Runs the query, and returns the top node of its plan."""
        explained = self.value(f"EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, FORMAT JSON) {sql}")
        node: dict[str, Any] = explained[0]["Plan"]
        return node

    def with_method(self, sql: str) -> tuple[Any, str]:
        """The query's one value, and the line that the extension logs for it at debug1."""
        self.set(client_min_messages="debug1")
        self.notices.clear()
        value = self.value(sql)
        self.set(client_min_messages="notice")
        (line,) = [line for line in self.notices if line.startswith("inversions:")]
        return value, line

    def memory(self, field: str = "RssAnon") -> int:
        """A figure of the backend's memory, in bytes. The default is its private memory."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+) kB", status)[0]) * 1024
