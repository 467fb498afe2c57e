"""What an experiment returns, and how that is written to a folder."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from spf_localization.io.atomic import atomic_write

RESULTS_VERSION = 1
METHOD_NAMES = {"spf": "SPF", "svn": "SVNPF", "svgd": "SVGDPF", "pf": "PF"}
# One row of a table, by column. None and NaN are empty cells.
Row = dict[str, str | float | None]


@dataclass(frozen=True)
class Table:
    """Rows with the same columns. One without a caption is a figure's data, for CSV only."""

    rows: Sequence[Row]
    caption: str = ""

    def as_csv(self) -> str:
        """The table with six significant digits."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(self._cells(6))
        return text.getvalue()

    def as_markdown(self) -> str:
        """The table with three significant digits, aligned so that it also reads as plain text."""
        cells = self._cells(3)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
        return "".join(f"| {line} |\n" for line in lines)

    def _cells(self, digits: int) -> list[list[str]]:
        body = ([_cell(value, digits) for value in row.values()] for row in self.rows)
        return [list(self.rows[0]), *body]


@dataclass(frozen=True)
class Results:
    """Tables and figures, by the last part of their file names."""

    tables: dict[str, Table]
    figures: dict[str, Figure] = field(default_factory=dict)

    def as_text(self) -> str:
        """Every captioned table, in Markdown."""
        shown = (table for table in self.tables.values() if table.caption)
        return "\n".join(f"{table.caption}\n\n{table.as_markdown()}" for table in shown)


def result_files(folder: Path, name: str) -> list[Path]:
    """The files in a folder that writing this experiment's results could replace."""
    patterns = (f"{name}.md", f"{name}-*.csv", f"{name}-*.png")
    return sorted(path for pattern in patterns for path in folder.glob(pattern))


def write_results(folder: Path, name: str, conditions: str, results: Results) -> Path:
    """Write a CSV per table, a PNG per figure, and a page with both. Returns the page's path."""
    folder.mkdir(parents=True, exist_ok=True)
    page = f"# {name}\n\n<!-- results_version: {RESULTS_VERSION} -->\n{conditions}\n\n"
    page += results.as_text()
    for part, table in results.tables.items():
        with atomic_write(folder / f"{name}-{part}.csv") as file:
            file.write(table.as_csv().encode())
    for part, figure in results.figures.items():
        with atomic_write(folder / f"{name}-{part}.png") as file:
            figure.savefig(file, format="png", dpi=100)
        page += f"\n![{part}]({name}-{part}.png)\n"
    with atomic_write(folder / f"{name}.md") as file:
        file.write(page.encode(errors="backslashreplace"))
    return folder / f"{name}.md"


def _cell(value: str | float | None, digits: int) -> str:
    if isinstance(value, str | int):
        return str(value)
    if value is None or math.isnan(value):
        return ""
    # Rounded twice, so that thousands are spelled out.
    return f"{float(f'{value:.{digits}g}'):g}"
