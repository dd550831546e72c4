"""``python -m benchmarks.fuzz``: mangled text files must give a table or an InputError, and quickly."""

import argparse
import random
import sys
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

from koopower import InputError
from koopower.formats.base import DataFile
from koopower.formats.options import Options
from koopower.formats.readers import TEXT_FORMATS
from koopower.recording.reading import from_trajectories

SLOW = 2.0  # seconds of CPU for one input
SAMPLES = [  # a header, and the pattern of a row
    ("time,x,y\n", "{t},{x},{y}\n"),
    ("Zeit;a;b\ns;m;V\n", "{i};{comma};{i},5\n"),
    ("", "{x}\n"),
    ("# a b\n", "{x} {y}\n"),
    ('"date","level\n(m)"\n', "{day:02}/01/2024 10:00,{x}\n"),
    ("#YY MM DD hh T\n#yr mo dy hr degC\n", "2023 06 01 {i} {x}\n"),
    (",run,z\n", "{i},1,({x}+1.5j)\n"),
    ("#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi\n0 1\n#! FIELDS phi time\n", "{x} {day}\n"),
    ('@ xaxis label "Time (ps)"\n@ s0 legend "a"\n0 1\n&\n', "{t} {x}\n"),
    ('@ xaxis label "Phi"\n', "{x} {y} ALA-2\n"),
    ("LAMMPS (x)\ntimestep 0.1\nStep Temp\n", "{i} {x}\n"),
    ("# Probe 0 (0 0 0)\n# Time\n", "{t} ({x} {y} 0)\n"),
    ("X,CH1,Start,Increment,\nSequence,Volt,0,2e-5\n", "{i},{x},\n"),
    ("CH1,CH2,Start,Increment,\nVolt,Volt,0,2e-5\n", "{x},{y},\n"),
    ("# Sample rate (Hz): 250\n# dt = 4 ms\n# Channel: a\n", "{x}\n"),
    ("Page 1\nt a\n(s) (m)\n", "{t} {x}\nPage 2\nt a\n(s) (m)\n"),
    ("time x\n", "2020-01-{day:02} 10:00:00 +0530 {x}\n"),
    ("Record Length,9,,-1,0,\n", ",,,{t},{x},\n"),
    ('"TOA5","a"\n"TIMESTAMP","T"\n"TS","C"\n"","Avg"\n', '"2023-06-{day:02} 00:00:00",{x}\n'),
]
PIECES = [
    *(bytes([byte]) for byte in b",;\t \n\r\"#&@()-+.:/e09\0\xff|%'"),
    *(
        b"nan",
        b"inf",
        b"1e999",
        b"-999",
        b"#N/A",
        b"Total",
        b"\n\n",
        b"2020-01-01",
        b"25:61",
        b"\xef\xbb\xbf",
        b"9" * 30,
    ),
]


def mangled(rng: random.Random, rows: int) -> bytes:
    header, row = rng.choice(SAMPLES)
    cells = ({"i": i, "day": i + 1, "t": i / 4, "x": round(rng.gauss(), 2), "y": i * i % 7} for i in range(rows))
    content = (header + "".join(row.format(**one, comma=str(one["x"]).replace(".", ",")) for one in cells)).encode()
    for _ in range(rng.randint(1, 6)):
        start = rng.randint(0, len(content))
        end = start + rng.choice([0, 0, 1, 3, 20, 1000])
        other = rng.randint(0, len(content))
        content = content[:start] + rng.choice([rng.choice(PIECES)] * 3 + [b"", content[other:][:30]]) + content[end:]
    return content


def outcome(content: bytes, options: Options, to_pairs: bool) -> str:
    """Call the format itself, since ``read_file`` would turn any exception into an InputError."""
    file = DataFile(Path("fuzz.txt"), options, content)
    try:
        tables = next(kind for kind in TEXT_FORMATS if kind.recognizes(file)).read(file)
        if to_pairs:
            from_trajectories(tables, options)
    except InputError:
        return "refused"
    return "read"


def fuzz(seed: int, inputs: int, pairs_every: int) -> tuple[Counter[str], dict[str, bytes]]:
    """Return the count of each outcome, and an input for each place at which something else was raised."""
    rng, options = random.Random(seed), Options.of()
    counts: Counter[str] = Counter()
    faults = {}
    for number in range(inputs):
        to_pairs = number % pairs_every == 0
        content, started = mangled(rng, 14 if to_pairs else rng.randint(0, 4)), time.process_time()
        try:
            counts[outcome(content, options, to_pairs)] += 1
        except Exception as error:
            frame = [frame for frame in traceback.extract_tb(error.__traceback__) if "koopower" in frame.filename][-1]
            faults[f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"] = content
            counts["fault"] += 1
        if time.process_time() - started > SLOW:
            faults["slow"] = content
    return counts, faults


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz", description=__doc__)
    parser.add_argument("--inputs", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--pairs-every", type=int, default=100, help="so many inputs, one is taken on to pairs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, faults = fuzz(options.seed, options.inputs, options.pairs_every)
    print(dict(counts), *(f"{place}: {content!r}" for place, content in faults.items()), sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
