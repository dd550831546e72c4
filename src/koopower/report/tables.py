"""Tables for the terminal and for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from koopower.model.modes import partners

MODE_COLUMNS = ("mode", "eigenvalue", "period", "timescale", "residual", "verdict")


def number(value: float | None, digits: int = 5) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def eigenvalue_text(value: Sequence[float], paired: bool = False) -> str:
    real, imag = value
    return f"{real:.6g}" + (f" {'±' if paired else '+' if imag > 0 else '-'} {abs(imag):.6g}i" if imag else "")


def shown_modes(modes: list[dict[str, Any]]) -> list[tuple[list[int], dict[str, Any]]]:
    """Return (numbers, mode), with a conjugate pair as one entry."""
    shown: list[tuple[list[int], dict[str, Any]]] = []
    repeated = partners([complex(*mode["eigenvalue"]) for mode in modes])
    for j, mode in enumerate(modes):
        if repeated[j]:
            shown[-1][0].append(j)
        else:
            shown.append(([j], mode))
    return shown


def mode_cells(numbers: list[int], mode: dict[str, Any]) -> list[str]:
    value = eigenvalue_text(mode["eigenvalue"], len(numbers) == 2)
    return [
        ",".join(map(str, numbers)),
        value,
        number(mode["period"]),
        number(mode["timescale"]),
        f"{mode['residual']:.1e}",
        mode["verdict"],
    ]


def mode_table(result: dict[str, Any]) -> str:
    rows = [[*mode_cells(numbers, mode), mode["reason"]] for numbers, mode in shown_modes(result["modes"])]
    unit = f"Periods and timescales are in {result['time_unit']}; one step is {result['step']:.6g}."
    return f"{aligned([[*MODE_COLUMNS, 'reason'], *rows])}\n{unit}"


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Return CSV in which text that a spreadsheet would run as a formula has a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        ["'" + cell if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell for cell in row]
        for row in rows
    )
    return buffer.getvalue()
