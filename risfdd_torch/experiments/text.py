"""How values, sweep points and lines read in tables and plots."""

from typing import Any

Row = dict[str, Any]


def describe_value(value: Any) -> str:
    if isinstance(value, list):
        return "x".join(map(describe_value, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return "none" if value is None else str(value)


def describe_point(point: dict[str, Any]) -> str:
    return ", ".join(f"{key}={describe_value(value)}" for key, value in point.items())


def by_line(rows: list[Row]) -> dict[str, list[Row]]:
    lines: dict[str, list[Row]] = {}
    for row in rows:
        lines.setdefault(row["line"], []).append(row)
    return lines


def describe_line(rows: list[Row]) -> str:
    """A line's label, with its pilots and bits where they do not vary along it."""
    first, details = rows[0], []
    on_air = first["uses_pilots"]
    if first["pilots"] and all(row["pilots"] == first["pilots"] for row in rows):
        details.append(_counted(first["pilots"], "pilot" if on_air else "path"))
    if on_air and all(row["bits"] == first["bits"] for row in rows):
        details.append("unquantized" if first["bits"] is None else _counted(first["bits"], "bit"))
    return f"{first['label']} ({', '.join(details)})" if details else first["label"]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def aligned_columns(table: list[list[str]]) -> str:
    cells = [[" ".join(cell.split()) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
