"""The summary of a sweep: a table, a CSV file, and residual against each swept key."""

from pathlib import Path
from typing import Any

from koopower.files import natural, write_atomically
from koopower.report.canvas import label, panels, png
from koopower.report.tables import aligned, as_csv, eigenvalue_text, number, shown_modes


def summarize(folder: Path, results: dict[str, dict[str, Any]]) -> str:
    """Write ``summary.csv`` and ``summary.png`` for results by run name, and return the table."""
    given = {
        run: dict(override.lstrip("+").partition("=")[::2] for override in result["overrides"])
        for run, result in results.items()
    }
    keys = [
        key
        for key in dict.fromkeys(key for one in given.values() for key in one)
        if len({one.get(key) for one in given.values()}) > 1
    ]
    worst = {
        run: max((mode["residual"] for mode in result["modes"][1:]), default=None) for run, result in results.items()
    }
    rows: list[list[Any]] = [["run", *keys, "status", "iterations", "seconds", "residual", "eigenvalues", "error"]]
    for run, result in results.items():
        values = "; ".join(
            f"({eigenvalue_text(mode['eigenvalue'], len(numbers) == 2)})"
            for numbers, mode in shown_modes(result["modes"])[1:]
        )
        figures = [result["iterations"], round(result["seconds"], 2), worst[run]]
        rows.append(
            [
                run,
                *(given[run].get(key, "") for key in keys),
                result["status"],
                *figures,
                values,
                result.get("error", ""),
            ]
        )
    write_atomically(folder / "summary.csv", as_csv(rows))

    figure, (grid,) = panels(columns=max(len(keys), 1), width=3)
    for axes, key in zip(grid, keys or ["run"], strict=True):
        levels = {run: given[run].get(key, "default") if keys else run for run in results}
        names = sorted(set(levels.values()), key=natural)
        for status, colour in (("converged", "C0"), ("not_converged", "C1"), ("interrupted", "C7"), ("failed", "C3")):
            if runs := [run for run in results if worst[run] and results[run]["status"] == status]:
                axes.semilogy(
                    [names.index(levels[run]) for run in runs],
                    [worst[run] for run in runs],
                    "o",
                    color=colour,
                    alpha=0.7,
                    label=status,
                )
        axes.set_xticks(range(len(names)), [name[-16:] for name in names], parse_math=False, fontsize=8)
        axes.set_xlim(-0.5, len(names) - 0.5)
        label(axes, "", key, "worst held-out residual")
    if any(worst.values()):
        grid[0].legend(fontsize=8)
    write_atomically(folder / "summary.png", png(figure))
    return aligned(
        [[number(cell, 3) if cell is None or isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    )
