"""`make installcheck`, which packagers run. UPDATE_DOCS=1 rewrites its expected files."""

import os
import shutil
import subprocess

from helpers import column

from harness import ROOT


def test_it_passes_without_python_or_rust(cluster, tmp_path):
    tools = tmp_path / "bin"
    tools.mkdir()
    for tool in ["cargo", "rustc", "python", "python3"]:
        (tools / tool).symlink_to(shutil.which("false"))
    variables = {
        "PGHOST": str(cluster.socket),
        "PGUSER": "postgres",
        "REGRESS_OUTPUT": str(tmp_path),
        "HOME": str(tmp_path),
        "PATH": f"{tools}:{os.environ['PATH']}",
    }
    done = subprocess.run(["make", "-s", "installcheck"], cwd=ROOT, env=os.environ | variables)
    if os.environ.get("UPDATE_DOCS"):
        shutil.copytree(tmp_path / "results", ROOT / "tests/regress/expected", dirs_exist_ok=True)
    assert done.returncode == 0, (tmp_path / "regression.diffs").read_text()


def test_it_calls_every_public_function(db):
    sql = "".join(path.read_text() for path in (ROOT / "tests/regress/sql").iterdir())
    public = """SELECT DISTINCT proname FROM pg_proc JOIN pg_depend ON objid = oid AND deptype = 'e'
                WHERE pronamespace = 'public'::regnamespace AND proname !~ '^inversions_'"""
    assert [name for name in column(db, public) if f"{name}(" not in sql] == []
