"""The text of particular simulators and instruments, where it is more than a table under a heading."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise, product, takewhile
from typing import cast

import numpy as np
import pandas as pd

from koopower.checks import whole_number
from koopower.errors import InputError
from koopower.formats.base import DataFile, Dialect, Text, is_row
from koopower.formats.delimited import Row, fields, has_cells, read_delimited
from koopower.formats.headings import heading_lines, stated_timing
from koopower.formats.options import SEPARATORS, TURNS
from koopower.formats.table import FIRST_CELLS, HUGE, UNSIGNED, Clock, Table, bare_name, is_value
from koopower.phrases import listed

_NUMBER = re.compile(rf"[-+]?(?:{UNSIGNED}|nan|inf)")
_DATA_LINE = re.compile(rb"(?m)^[ \t]*[-+\d.(].*")


def _parts(text: Text, mark: re.Pattern[bytes]) -> list[Text]:
    """Split a text before each ``mark``, and return the parts that have rows."""
    spans = pairwise([0, *(found.start() for found in mark.finditer(text.content)), len(text.content)])
    parts = [text.part(*span) for span in spans if _DATA_LINE.search(text.content, *span)]
    return [text] if not parts or parts[0].content == text.content else parts


# PLUMED

_FIELDS = re.compile(rb"(?m)^#!\s*FIELDS\s+(.*)")
_BOUND = re.compile(r"(?m)^#!\s*SET\s+(min|max)_(\S+)[ \t]+(\S+)")
_MULTIPLE_OF_PI = re.compile(rf"([-+]?)({UNSIGNED})?\*?(pi)?(?:\*({UNSIGNED}))?(?:/({UNSIGNED}))?", re.I)
# A column is called LABEL.COMPONENT, or LABEL_COMPONENT if its action is a shortcut. These are the components that
# PLUMED's biases register. Those that go with an argument follow its name, as in steer.phi_cntr.
_BIAS_ENERGY = re.compile(r"(.*[._])?r?bias")
_BIAS_COLUMN = re.compile(
    r".*[._](r?bias|force2)|r?bias"  # of every bias, wall and restraint
    r"|.*\.(rct|work|acc|maxbias|transbias|pace|nlker|nlsteps|zed|neff|nker)"  # METAD, OPES and VES
    r"|.*\.((aver)?grad(rms|max)|stepsize)([-_]\d+)?"  # the optimisers of VES
    r"|.*\..+_(cntr|work|kappa|min)"  # MOVINGRESTRAINT and ABMD
    r"|.*\.(.+_(coupling|error|fbar)|pressure)"  # EDS, MAXENT and FISST
    r"|.*\..+_(v?fict|fictNoPBC|springforce)"  # EXTENDED_LAGRANGIAN, DRR and LOGMFD
    r"|.*\.(igamma|accgamma|wtbias|biasDer|accept[A-Z]\w*|sigmaMean.*)"  # RESCALE and METAINFERENCE
    r"|(?i:rw\d*|rew|reweight\w*|log_?weights?|weights?|logw)"  # the usual labels of REWEIGHT_*, which has no other
)


def _is_plumed(file: DataFile) -> bool:
    return bool(_FIELDS.search(file.text.preamble.encode()))


def _read_plumed(file: DataFile) -> list[Table]:
    """Each restart writes a new FIELDS line, which may reorder or add columns."""
    text = file.text
    runs = [_restart(file, part) for part in _parts(text, _FIELDS)]
    table = _joined(runs) if len(runs) > 1 else runs[0]
    table.periods = _periods(text)
    table.labels = _bias_columns(table.names)
    if table.labels:
        energies = [table.try_numbers(j)[0] for j in table.labels if _BIAS_ENERGY.fullmatch(table.names[j])]
        is_idle = energies and not np.any(energies)  # as a wall is that was never touched
        warning = f"{file.name} is from a biased run, so its timescales are not those of the unbiased system. "
        left_out = f"Left out as the bias: {listed(table.names[j] for j in table.labels)}."
        table.notes.append(left_out if is_idle else warning + left_out)
    return [table]


def _bias_columns(names: list[str]) -> list[int]:
    """An action that has a component called bias is one, so its other components go too, whatever they are called."""
    biases = tuple(name.removesuffix("bias") for name in names if name.endswith(".bias"))
    return [j for j, name in enumerate(names) if _BIAS_COLUMN.fullmatch(name) or name.startswith(biases)]


def _periods(text: Text) -> dict[str, float]:
    """PLUMED states the bounds of a periodic variable, and of no other."""
    settings = b"\n".join(re.findall(rb"#!.*", text.content)).decode(errors="replace")
    bounds = {(end, name): _bound(value) for end, name, value in _BOUND.findall(settings)}
    periods = {name: bounds.get(("max", name), math.nan) - bounds.get(("min", name), math.nan) for _, name in bounds}
    for name, period in periods.items():
        if not 0 < period < math.inf:
            raise InputError(
                f"{text.name} gives no period for {name!r}. It needs the lines '#! SET min_{name}' and "
                f"'#! SET max_{name}', each with a number or a multiple of pi. Correct the header."
            )
    return periods


def _bound(text: str) -> float:
    found = _MULTIPLE_OF_PI.fullmatch(text)
    if not found or not (found[2] or found[3]):
        return math.nan
    sign, factor, pi, multiplier, divisor = found.groups()
    size = float(factor or 1) * (math.pi if pi else 1) * float(multiplier or 1) / (float(divisor or 1) or math.nan)
    return -size if sign == "-" else size


def _restart(file: DataFile, text: Text) -> Table:
    """Read the rows under one FIELDS line."""
    declared = _FIELDS.search(text.content)
    names = declared[1].decode(errors="replace").replace(",", " ").split() if declared else []
    table = read_delimited(text, file.options)
    if len(names) != len(table.names):
        raise InputError(
            f"{file.name} declares {len(names)} FIELDS, but its rows have {len(table.names)}. Correct the header."
        )
    return replace(table, names=names)


def _joined(runs: list[Table]) -> Table:
    """Keep the columns that every run has. Their time tells whether a run continues the one before."""
    frames = [pd.DataFrame(run.cells).set_axis(run.names, axis=1) for run in runs]
    cells = pd.concat(frames, join="inner", keys=range(len(runs)))
    notes = list(dict.fromkeys(note for run in runs for note in run.notes))
    if others := dict.fromkeys(name for run in runs for name in run.names if name not in cells):
        notes.append(f"Left out as missing from some restarts of {runs[0].name}: {listed(others)}.")

    def place(row: int) -> str:
        run, own_row = cells.index[row]
        return f"restart {run}, {runs[run].place(own_row)}"

    return Table(runs[0].name, cells.reset_index(drop=True), list(cells), place, runs[0].decimal, notes)


# GROMACS

_COMMAND = re.compile(r"(?m)^@\s*([xy]axis|s\d+|title|TYPE|with)\b")
_SET_END = re.compile(rb"(?m)^&")
_RAMA_ROW = re.compile(r"\s*(-?[\d.]+(e-\d+)?\s+){2}[A-Z]\w{2,3}-\d+\s*")


def _is_xvg(file: DataFile) -> bool:
    return bool(_COMMAND.search(file.text.preamble)) or _is_bare_rama(file)


def _is_bare_rama(file: DataFile) -> bool:
    """With ``-xvg none`` there is no header, but the rows are telling."""
    return bool(file.text.head) and all(map(_RAMA_ROW.fullmatch, file.text.head[:2]))


def _read_xvg(file: DataFile) -> list[Table]:
    """The header has commands for the plotting program Grace."""
    text = file.text
    labels = dict(re.findall(r'(?m)^@\s*([xy])axis\s+label\s+"(.*)"', text.preamble))
    legends = re.findall(r'(?m)^@\s*s\d+\s+legend\s+"(.*)"', text.preamble)
    sets = [read_delimited(part, file.options) for part in _parts(text, _SET_END)]
    if (labels.get("x", "").lower() == "phi" or _is_bare_rama(file)) and len(sets[0].names) == 3:
        return [_ramachandran(sets[0])]

    tables = [_side_by_side(sets)] if len(sets) > 1 and _share_their_times(sets) else sets
    if not labels:
        return tables
    lone = [labels.get("y", "")] if len(tables[0].names) == 2 else []
    return [replace(table, names=[labels.get("x", ""), *(legends or lone)]) for table in tables]


def _share_their_times(sets: list[Table]) -> bool:
    return all(np.array_equal(one.numbers(0), sets[0].numbers(0)) for one in sets[1:])


def _side_by_side(sets: list[Table]) -> Table:
    cells = pd.concat([sets[0].raw(0), *(one.raw(j) for one in sets for j in range(1, len(one.names)))], axis=1)
    note = f"The {len(sets)} sets of {sets[0].name} have the same times, and were taken for columns of one state."
    return replace(sets[0], cells=cells, names=[], notes=[*sets[0].notes, note])


def _ramachandran(table: Table) -> Table:
    """``gmx rama`` writes φ, ψ and the residue's name, for each residue of a frame in turn, and no time."""
    labels = table.raw(2).astype(str).to_numpy()
    repeats = (size for size in np.flatnonzero(labels == labels[0])[1:] if (labels[size:] == labels[:-size]).all())
    residues = next(repeats, None)
    if residues is None:
        raise InputError(f"{table.name} does not list the same residues in each frame. Give the output of gmx rama.")
    angles = np.column_stack([table.numbers(0), table.numbers(1)])[: len(labels) // residues * residues]
    names = [f"{angle} {label}" for label in labels[:residues] for angle in ("phi", "psi")]
    frames = Table(table.name, angles.reshape(-1, 2 * residues), names, notes=table.notes, only_state=True)
    frames.place, frames.periods = lambda row: f"frame {row + 1}", dict.fromkeys(frames.names, TURNS["degrees"])
    return frames


# LAMMPS

UNIT_STYLES = {  # the unit of time, and the default timestep in it
    "lj": ("τ", 0.005),
    "real": ("fs", 1.0),
    "metal": ("ps", 0.001),
    "si": ("s", 1e-8),
    "cgs": ("s", 1e-8),
    "electron": ("fs", 0.001),
    "micro": ("µs", 2.0),
    "nano": ("ns", 0.00045),
}
COUNTERS = ("Step", "Time", "Dt", "Elapsed", "Elaplong", "CPU", "CPULeft", "T/CPU", "S/CPU", "%CPU", "TimeoutLeft")
_BEFORE_THERMO = ("Per MPI rank memory allocation", "Memory usage per processor")


@dataclass
class _Run:
    """A table of thermo output, and what was in force for it. ``unit`` and ``timestep`` may be unknown."""

    unit: str | None = None
    timestep: float | None = None
    names_units: bool = False
    adapts: bool = False
    minimizes: bool = False
    names: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)


def _is_lammps(file: DataFile) -> bool:
    """A log that the command ``log`` began has no first line of its own."""
    return any(line.lstrip().startswith(("LAMMPS (", *_BEFORE_THERMO)) for line in file.text.head)


def _read_lammps(file: DataFile) -> list[Table]:
    """Read the run that ``key`` numbers, or else the longest: a log's runs seldom have the same dynamics."""
    runs = [run for run in _runs(file.text.content.decode(errors="replace")) if run.rows]
    if not runs:
        raise InputError(
            f"{file.name} is a LAMMPS log without a table of thermo output. Use thermo_style one or custom."
        )
    if keys := file.options.keys:
        return [_thermo(file, runs[whole_number("system.key", number, most=len(runs)) - 1]) for number in keys]
    longest = max(range(len(runs)), key=lambda i: (not runs[i].minimizes, len(runs[i].rows), i))
    table = _thermo(file, runs[longest])
    if len(runs) > 1:
        table.notes.append(
            f"{file.name} has {len(runs)} runs, of {listed(len(run.rows) for run in runs)} rows, and run "
            f"{longest + 1} was read. For others, give their numbers in system.key."
        )
    return [table]


def _runs(log: str) -> list[_Run]:
    """Return each table of thermo output, between its heading and "Loop time".

    LAMMPS's defaults hold only in a log that echoes the commands from the start. A restart file brings its own units
    and timestep, though units that the script has named are believed. A command with a variable is echoed again with
    its value, and the screen has summaries.
    """
    echoes = log.lstrip().startswith("LAMMPS (") and re.search(r"(?m)^\s*(run|timestep|minimize)\s", log)
    state = _Run(*UNIT_STYLES["lj"]) if echoes else _Run()
    runs, running = [], None
    *whole_lines, _ = log.split("\n")
    for previous, line in pairwise(["", *filter(str.strip, whole_lines)]):
        match words := line.partition("#")[0].split():
            case _ if all(map(_NUMBER.fullmatch, words)):
                if running and len(words) == len(running.names):
                    running.rows.append(words)
            case ["Loop", "time", *_]:
                running = None
            case ["clear"]:
                state = _Run(*UNIT_STYLES["lj"])
            case ["units", style] | ["Unit", "style", ":", style] if style in UNIT_STYLES:
                (state.unit, state.timestep), state.names_units = UNIT_STYLES[style], True
            case ["timestep", size] | ["Time", "step", ":", size]:
                state.timestep = float(size) if re.fullmatch(UNSIGNED, size) else None
            case ["read_restart", *_] | ["Reading", "restart", "file", *_]:
                state = _Run(state.unit, names_units=True) if state.names_units else _Run()
            case ["fix", _, _, "dt/reset", *_]:
                state.adapts = True
            case ["run" | "minimize" as command, *_]:
                state.minimizes = command == "minimize"
            case [first, _, *_] if ":" not in words and not any(map(_NUMBER.fullmatch, words)):
                if first in ("Step", "Time") or (previous.startswith(_BEFORE_THERMO) and "WARNING" not in first):
                    running = replace(state, names=words, rows=[])
                    runs.append(running)
    return runs


def _thermo(file: DataFile, run: _Run) -> Table:
    values, unit, timestep = np.array(run.rows, dtype=float), run.unit, run.timestep
    columns = dict(pd.DataFrame(values, columns=run.names).items())
    table = Table(file.name, values, run.names, labels=[j for j, name in enumerate(run.names) if name in COUNTERS])
    given = file.options.dt is not None
    if "Time" in columns:
        table.clock = Clock("Time", columns["Time"], unit, counts_rows=given and unit is None)
    elif run.adapts:
        raise InputError(
            f"In {file.name}, fix dt/reset changes the timestep, so the steps do not tell the time. "
            "Add time to thermo_style, and run it again."
        )
    elif "Step" in columns and timestep and unit:
        table.clock = Clock("Step", columns["Step"] * timestep, unit)
    elif "Step" in columns:
        table.clock = Clock("Step", columns["Step"] * (timestep or 1), None if timestep else "timesteps", given)
        if not given:
            lacking, key = ("units", "time_unit") if timestep else ("timestep", "dt, the time between two rows")
            table.notes.append(f"{file.name} does not state its {lacking}, as after read_restart. Set system.{key}.")
    if re.search(rb"\n *\d[-+\d.e ]*\Z", file.text.content[-1000:]):
        table.notes.append(f"The last line of {file.name} is unfinished, and was left out.")
    return table


# OpenFOAM and Colvars

_VECTOR = re.compile(rf"\(\s*{_NUMBER.pattern}(?:(?:\s*,\s+|\s+){_NUMBER.pattern})+\s*\)")
_ROW = re.compile(r"[-+\d.eE(),\s]+")
_PROBE = re.compile(r"(?m)^#\s*Probe\s+(\d+)\s+\((.*)")
_SPACES = bytes.maketrans(b"(),;\t", b"     ")
COMPONENTS = {3: ("x", "y", "z"), 6: ("xx", "xy", "xz", "yy", "yz", "zz")}


def _has_brackets(file: DataFile) -> bool:
    row = _first_row(file)
    return bool(_PROBE.search(file.text.preamble) or (_ROW.fullmatch(row) and _VECTOR.search(row)))


def _read_brackets(file: DataFile) -> list[Table]:
    """Each component of a vector in brackets is a column. A probe outside the mesh reads -1e37 or less."""
    text = file.text
    flat = text.changed(_DATA_LINE.sub(lambda line: line[0].translate(_SPACES), text.content))
    table = read_delimited(flat, replace(file.options, separator=" ", decimal="."))
    sizes = [len(_NUMBER.findall(group)) for group in _groups(_first_row(file))]
    table = replace(table, names=_vector_names(text.preamble, sizes))

    outside = np.column_stack([table.try_numbers(j)[0] <= -HUGE for j in range(len(table.names))])
    table.cells = pd.DataFrame(table.cells).mask(outside)
    table.labels = np.flatnonzero(outside.all(axis=0)).tolist()
    if table.labels:
        table.notes.append(f"Left out as outside the mesh: {listed(table.names[j] for j in table.labels)}.")
    return [table]


def _first_row(file: DataFile) -> str:
    return next(filter(is_row, file.text.head), "")


def _groups(line: str) -> list[str]:
    """Split a line at the spaces that lie outside all brackets."""
    depth, marked = 0, []
    for character in line:
        depth += (character == "(") - (character == ")")
        marked.append("\n" if character.isspace() and depth <= 0 else character)
    return [group for group in "".join(marked).split("\n") if group]


def _vector_names(preamble: str, sizes: list[int]) -> list[str]:
    """``sizes`` has the number of values in each of a row's vectors and scalars."""
    if probes := _PROBE.findall(preamble):
        if len(probes) >= len(sizes):  # some versions write no column for a probe outside the mesh
            probes = [(number, place) for number, place in probes if "Not Found" not in place]
        headings = ["Time", *(f"probe{number}" if max(sizes, default=0) > 1 else "" for number, _ in probes)]
    else:
        headings = _groups(preamble.rstrip().rpartition("\n")[2].lstrip("# \t"))
    each = [word for heading in headings for word in heading.strip("()").split()]
    if len(each) == sum(sizes) and not any("(" in word for word in each):
        return each
    if len(headings) != len(sizes):
        return headings[:1]
    return [name for heading, size in zip(headings, sizes, strict=True) for name in _component_names(heading, size)]


def _component_names(heading: str, size: int) -> list[str]:
    """A heading such as forces(pressure viscous) names several vectors."""
    name, _, inner = heading.partition("(")
    parts = re.findall(r"[^\s,()]+", inner)
    if len(parts) > 1 and size % len(parts) == 0:
        return [one for part in parts for one in _component_names(f"{name}.{part}".lstrip("."), size // len(parts))]
    return [heading] if size == 1 else [f"{name}.{component}" for component in COMPONENTS.get(size, range(size))]


# Oscilloscopes and loggers


@dataclass(frozen=True)
class _Heading:
    """The ``rows`` of cells from the line that has a signature on, and the ``numbers`` of their lines."""

    rows: list[Row]
    numbers: list[int]
    separator: str

    def table_under(self, count: int, file: DataFile) -> Table:
        """Read what stands under the first ``count`` rows."""
        text = file.text.without_lines(self.numbers[:count][-1] + 1)
        return read_delimited(text, replace(file.options, separator=self.separator))


def _instrument(signature: str, read: Callable[[DataFile, _Heading], Table]) -> Dialect:
    """``signature`` matches the cells of a row, joined by tabs, whichever separator a spreadsheet has given them."""

    def heading(file: DataFile) -> _Heading | None:
        numbers = [number for number, line in enumerate(file.text.head[:FIRST_CELLS]) if has_cells(line)]
        lines = [file.text.head[number] for number in numbers]
        for (start, line), separator in product(enumerate(lines), SEPARATORS.values()):
            if separator in line and re.search("[A-Za-z]{2}", line) and _has(signature, fields(line, separator)):
                return _Heading([fields(line, separator) for line in lines[start:]], numbers[start:], separator)
        return None

    return Dialect(lambda file: bool(heading(file)), lambda file: [read(file, cast(_Heading, heading(file)))])


def _has(signature: str, row: Row) -> bool:
    cells = (cell.replace("\t", " ") for cell in row[:FIRST_CELLS])
    return bool(re.match(signature, "\t".join(cells), re.I))


def _rigol(file: DataFile, heading: _Heading) -> Table:
    """The names go on with "Start, Increment", whose values stand in the row of units, or with "t0 = …, tInc = …".

    A column X numbers the rows. One of times may be there too, but has too few digits to be trusted.
    """
    names = list(takewhile(lambda name: not re.match("start|increment|t0", name, re.I), heading.rows[0]))
    count = 1 if "=" in heading.rows[0][len(names)] else 2
    table = heading.table_under(count, file).first_columns(names)
    settings = heading_lines([row[len(names) :] for row in heading.rows[:count]])
    table.dt, table.time_unit, notes = stated_timing(replace(table, heading=settings, time_unit="s"), file.options)
    table.notes += notes
    if table.dt is None and file.options.dt is None:
        raise InputError(f"{file.name} is an oscilloscope's export, but states no step. Give it in system.dt.")
    table.labels = [j for j, name in enumerate(table.names) if bare_name(name) in ("x", "time")]
    table.only_state = any(bare_name(name) == "time" for name in table.names)
    return table


def _tektronix(file: DataFile, heading: _Heading) -> Table:
    """Each channel has six columns: a setting, its value and its unit, and then a time, a reading and nothing."""
    sources = next((row[1::6] for row in heading.rows if row[0] == "Source"), [])
    channels = len(heading.rows[0][4::6])
    text = file.text.without_lines(heading.numbers[0])
    rows = (fields(line, heading.separator) for line in text.content.decode(errors="replace").split("\n"))
    kept = "\n".join("\t".join(row[3:4] + row[4::6][:channels]) for row in rows)
    table = read_delimited(text.changed(kept.encode()), replace(file.options, separator="\t"))
    return table.first_columns(["Time (s)", *sources, *[""] * (channels - len(sources))])


def _toa5(file: DataFile, heading: _Heading) -> Table:
    """Campbell Scientific's tables have a line on the logger, and then the names, the units and the processing."""
    described = list(takewhile(lambda row: not any(map(is_value, row)), heading.rows[1:4]))
    table = heading.table_under(1 + len(described), file)
    table = replace(table, names=described[0] if described else [])
    table.labels = [j for j, name in enumerate(table.names) if name == "RECORD"]
    return table


SIMULATORS = [
    Dialect(_is_plumed, _read_plumed),
    Dialect(_is_xvg, _read_xvg),
    Dialect(_is_lammps, _read_lammps),
    Dialect(_has_brackets, _read_brackets),
]
INSTRUMENTS = [
    _instrument(r"[^\t].*\t(Start( ?\(s\))?\tIncrement|Increment\tStart|t0 ?=.*tInc ?=)", _rigol),
    _instrument(r"Record Length\t[^\t]*\t[^\t]*\t[-+\d][^\t]*\t", _tektronix),
    _instrument(r"TOA5\t", _toa5),
]
