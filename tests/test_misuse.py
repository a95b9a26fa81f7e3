"""The compiler refuses safe code that would keep a handle for longer than its memory lasts."""

import json
import re
import subprocess

import pytest

from harness import ROOT

CHECK = """. scripts/common.sh; choose_postgres
           cargo_for_postgres check --features misuse --message-format json"""


@pytest.mark.heavy
def test_each_misuse_fails_to_compile_for_its_own_reason():
    lines = enumerate((ROOT / "tests/misuse.rs").read_text().splitlines(), 1)
    expected = {(at, code) for at, line in lines for code in re.findall(r"// (E\d+)$", line)}
    output = subprocess.run(["bash", "-c", CHECK], cwd=ROOT, capture_output=True, text=True).stdout
    messages = [json.loads(line).get("message") for line in output.splitlines()]
    errors = [it for it in messages if it and it["level"] == "error" and it["spans"]]
    spans = [(span, it["code"]) for it in errors for span in it["spans"] if span["is_primary"]]
    assert all(span["file_name"].endswith("misuse.rs") for span, _ in spans)
    assert {(span["line_start"], code["code"]) for span, code in spans} == expected
    assert len(expected) >= 10
