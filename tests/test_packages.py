"""Each way of installing leaves a server that answers the main query without the checkout."""

import gzip
import os
import shutil
import subprocess

import pytest

from harness import ROOT, Cluster, pg_config

pytestmark = pytest.mark.heavy


def run(*command, cwd=ROOT, **variables):
    environment = os.environ | {"PG_CONFIG": pg_config("--bindir") + "/pg_config"} | variables
    return subprocess.check_output(command, cwd=cwd, env=environment, text=True)


@pytest.fixture(scope="module")
def packages():
    return {path.rsplit(".", 1)[1]: path for path in run("make", "-s", "package").split()}


@pytest.fixture
def server():
    """A server without the extension. The test installs it, and then the main query must run."""
    with Cluster() as cluster:
        cluster.script("stage")
        assert not list(cluster.root.rglob("inversions*"))
        yield cluster


def main_query(server):
    server.script("init")
    server.script("start")
    with server.connect() as db:
        db.run("CREATE EXTENSION inversions VERSION '0.1.0'; ALTER EXTENSION inversions UPDATE")
        return db.value(
            "SELECT inversion_count(score ORDER BY id) FROM (VALUES (1, 9), (3, 1), (2, "
            "5)) results(id, score)"
        )


def test_tarball(packages, server, tmp_path):
    run("tar", "-xzf", packages["gz"], "--strip-components=1", cwd=tmp_path)
    assert (tmp_path / "CHANGELOG.md").read_bytes() == (ROOT / "CHANGELOG.md").read_bytes()
    run(tmp_path / "install.sh", cwd="/", DESTDIR=server.root)
    shutil.rmtree(tmp_path)
    assert main_query(server) == 3


def test_deb(packages, server):
    if not pg_config("--bindir").startswith("/usr/lib/postgresql/"):
        pytest.skip("this server is not laid out as Debian's are")
    major = pg_config("--bindir").split("/")[4]
    assert f"postgresql-{major}, libc6 (>=" in run(
        "dpkg-deb", "--field", packages["deb"], "Depends"
    )
    run("dpkg-deb", "--extract", packages["deb"], server.root)
    changelog = server.root / f"usr/share/doc/postgresql-{major}-inversions/changelog.gz"
    assert gzip.decompress(changelog.read_bytes()) == (ROOT / "CHANGELOG.md").read_bytes()
    assert main_query(server) == 3


def test_a_clone(server, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    clone = tmp_path / "clone"
    run("git", "clone", "--quiet", f"file://{ROOT}", clone)
    # Starting from the dependencies that are already built saves minutes.
    (clone / "target").mkdir()
    run("cp", "-a", ROOT / "target/release", clone / "target")
    run("make", "install", f"DESTDIR={server.root}", cwd=clone)
    shutil.rmtree(clone)
    assert main_query(server) == 3
    run("make", "uninstall", f"DESTDIR={server.root}")
    assert not list(server.root.rglob("inversions*"))
