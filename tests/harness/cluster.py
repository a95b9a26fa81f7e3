"""A cluster that `scripts/cluster.sh` makes, and that is removed on exit."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Self

from harness.session import Session

ROOT = Path(__file__).resolve().parents[2]


@functools.cache
def pg_config(option: str) -> str:
    """One value from the chosen server's pg_config."""
    script = f'. scripts/common.sh; choose_postgres; "$PG_CONFIG" {option}'
    return subprocess.check_output(["bash", "-c", script], cwd=ROOT, text=True).strip()


class Cluster:
    def __init__(self) -> None:
        # Not under TMPDIR: a socket's path must be short, and the server's user must reach it.
        self.directory = Path(tempfile.mkdtemp(prefix="inversions.", dir="/tmp"))
        self.root = self.directory / "root"
        self.socket = self.directory / "run"
        self.data = self.socket / "data"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.script("stop")
        shutil.rmtree(self.directory)

    def script(self, command: str, *arguments: str) -> None:
        subprocess.run(
            [ROOT / "scripts/cluster.sh", command, self.directory, *arguments], check=True
        )

    def start(self, *options: str) -> Self:
        """Creates and starts a cluster that has the extension's files."""
        self.script("create")
        self.script("start", *options)
        return self

    def connect(self, database: str = "postgres", user: str = "postgres") -> Session:
        return Session(self.socket, database, user)

    def client(self, program: str, *arguments: str) -> list[str]:
        """The command line of a client program for this cluster."""
        address = ["-h", str(self.socket), "-p", "5432", "-U", "postgres"]
        return [str(self.directory / "bin" / program), *address, *arguments]

    def output(self, program: str, *arguments: str, stdin: str | None = None) -> str:
        command = self.client(program, *arguments)
        return subprocess.check_output(command, input=stdin, cwd=ROOT, text=True)

    def psql(self, *arguments: str, stdin: str | None = None) -> str:
        return self.output("psql", "-Xq", "-v", "ON_ERROR_STOP=1", *arguments, stdin=stdin)

    def log(self) -> str:
        return (self.socket / "log").read_text(errors="replace")

    def temp_files(self) -> list[str]:
        """What is in the temporary directories of every tablespace."""
        found = []
        for directory, subdirectories, files in os.walk(self.socket):
            if Path(directory).name == "pgsql_tmp":
                found += subdirectories + files
        return found
