"""Prints each result beside its target. Tables that have a marked place in docs/ go there too."""

import re
import shutil
from pathlib import Path

from harness import ROOT

OUTPUT = ROOT / "target/bench"


class Report:
    def __init__(self) -> None:
        OUTPUT.mkdir(parents=True, exist_ok=True)
        self.tables: dict[str, list[str]] = {}
        self.plots: list[Path] = []
        self.log: list[str] = []

    def row(self, table: str, cells: dict[str, object], verdict: str = "") -> None:
        """`verdict` is for this run's own output, and is not published."""

        def line(parts: list[object]) -> str:
            return "| " + " | ".join(map(str, parts)) + " |"

        lines = self.tables.setdefault(table, [line([*cells]), line(["---"] * len(cells))])
        lines.append(line([*cells.values()]))
        self.log.append("; ".join(f"{name}: {value}" for name, value in cells.items()) + verdict)
        print(self.log[-1], flush=True)

    def target(
        self,
        table: str,
        measure: str,
        value: float,
        most: float | None = None,
        least: float | None = None,
    ) -> None:
        """A figure, and whether it is within its bound, if it has one."""
        bound = f"≤ {most:g}" if most is not None else f"≥ {least:g}" if least is not None else ""
        missed = (most is not None and value > most) or (least is not None and value < least)
        verdict = f"; target {bound}, {'MISSED' if missed else 'met'}" if bound else ""
        shown = f"{value:.3g}" if value < 1000 else f"{float(f'{value:.3g}'):,.0f}"
        self.row(table, {"Measure": measure, "Result": shown}, verdict)

    def plot(self, name: str) -> Path:
        """Where to save a plot."""
        self.plots.append(OUTPUT / f"{name}.png")
        return self.plots[-1]

    def save(self, publish: bool) -> None:
        tables = {name: "\n".join(lines) for name, lines in self.tables.items()}
        (OUTPUT / "report.txt").write_text("".join(f"{line}\n" for line in self.log))
        print(f"Results are in {OUTPUT}")
        if not publish:
            return
        for plot in self.plots:
            shutil.copy(plot, ROOT / "docs")
        for page in (ROOT / "docs").glob("*.md"):
            place = r"(<!-- bench: (\S+) -->\n)(?:\|.*\n)*"
            text = re.sub(
                place,
                lambda at: f"{at[1]}{tables[at[2]]}\n" if at[2] in tables else at[0],
                page.read_text(),
            )
            page.write_text(text)
