"""The set-up, in a copy of the scripts, on a pretended machine whose installers only keep a log."""

import shutil
import subprocess

import pytest

from harness import ROOT

TOOLS = ["bash", "sh", "env", "make", "dirname", "sed", "cat", "cmp", "find", "mkdir", "rm", "true"]
INSTALLERS = ["apt-get", "curl", "python3"]


class Machine:
    """It has a server without headers, and no compiler, pkg-config or Rust."""

    def __init__(self, directory):
        self.checkout, self.bin, self.log = (directory / it for it in ["checkout", "bin", "log"])
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        for name in ["Makefile", "Cargo.toml", "requirements.txt"]:
            shutil.copy(ROOT / name, self.checkout)
        self.bin.mkdir()
        self.log.touch()
        for tool in TOOLS:
            (self.bin / tool).symlink_to(shutil.which(tool))
        for installer in INSTALLERS:
            self.add(installer, f'echo {installer} "$@" >>{self.log}')
        self.add("id", "echo 0")
        self.add("pg_config", f'[ "$1" = --version ] && echo PostgreSQL 16.1 || echo {directory}')

    def add(self, program, script):
        (self.bin / program).write_text(f"#!/bin/sh\n{script}\n")
        (self.bin / program).chmod(0o755)

    def run(self, *command):
        variables = {"PATH": str(self.bin), "HOME": str(self.checkout), "PG_CONFIG": "pg_config"}
        return subprocess.run(
            command, cwd=self.checkout, env=variables, text=True, capture_output=True
        )

    def installations(self):
        return [it for it in self.log.read_text().splitlines() if "import ensurepip" not in it]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("switch", [[], ["NO_INSTALL=0"]])
def test_make_installs_what_is_missing(machine, switch):
    machine.run("make", *switch)
    _update, packages, rustup = machine.installations()
    assert {"build-essential", "pkg-config", "postgresql-server-dev-16"} <= set(packages.split())
    assert "rustup" in rustup


@pytest.mark.parametrize("target", ["all", "install", "demo", "test", "lint", "package"])
def test_no_install_names_all_that_a_build_lacks(machine, target):
    result = machine.run("make", target, "NO_INSTALL=1")
    assert result.returncode != 0
    for missing in ["a C compiler", "pkg-config", "Rust 1.89", "headers of PostgreSQL 16"]:
        assert missing in result.stderr
    assert machine.installations() == []


def test_no_install_keeps_rustup_from_fetching_a_toolchain(machine):
    machine.add("cargo", f'[ "$RUSTUP_AUTO_INSTALL" = 0 ] || echo toolchain >>{machine.log}; false')
    assert "Rust 1.89" in machine.run("make", "NO_INSTALL=1").stderr
    assert machine.installations() == []
    machine.run("make")
    assert "toolchain" in machine.installations()


@pytest.mark.parametrize(
    ("script", "missing"),
    [
        ("setup.sh python", "target/venv"),
        ("setup.sh flights", "target/flights"),
        ("setup.sh servers", "target/servers"),
        ("setup.sh exporter", "target/exporter"),
        ("setup.sh promtool", "target/promtool"),
        ("setup.sh valgrind", "valgrind"),
        ("fuzz.sh", "cargo-fuzz"),
    ],
)
def test_no_install_downloads_nothing_for_the_tests(machine, script, missing):
    result = machine.run("env", "NO_INSTALL=1", *f"scripts/{script}".split())
    assert result.returncode != 0
    assert "NO_INSTALL is set" in result.stderr and missing in result.stderr
    assert machine.installations() == []
    assert not (machine.checkout / "target").exists()
