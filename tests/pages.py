"""Runs the SQL blocks of a Markdown page, in one session, and checks the outputs shown."""

import os
import re

EXAMPLE = re.compile(r"```sql\n(.*?)```\n(?:```text\n(.*?)```\n)?", re.DOTALL)
SEPARATOR = "-- next block"


def check_page(cluster, database, page, *psql_options):
    text = page.read_text()
    script = "".join(f"{example[1]}\\echo {SEPARATOR}\n" for example in EXAMPLE.finditer(text))
    output = cluster.psql("-d", database, "-P", "footer=off", *psql_options, stdin=script)
    outputs = iter(re.sub(r" +\n", "\n", output).split(SEPARATOR + "\n"))

    def with_output(example):
        found = next(outputs).rstrip("\n")
        return f"```sql\n{example[1]}```\n" + (f"```text\n{found}\n```\n" if found else "")

    current = EXAMPLE.sub(with_output, text)
    if os.environ.get("UPDATE_DOCS"):
        page.write_text(current)
    assert page.read_text() == current
