"""From paths to tables: finds the files and the format of each, and says what those are that koopower does not read."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from koopower.errors import InputError
from koopower.formats import delimited, excel, matlab, molecular, netcdf, wav
from koopower.formats.base import DataFile, Format
from koopower.formats.containers import HDF5, NPZ
from koopower.formats.dialects import INSTRUMENTS, SIMULATORS
from koopower.formats.frames import NPY, PARQUET
from koopower.formats.options import Options
from koopower.formats.table import Table
from koopower.phrases import natural

# The first that recognises a file reads it. A new format is one more name here.
BINARY_FORMATS: list[Format] = [molecular, NPY, NPZ, matlab, netcdf, HDF5, PARQUET, excel, wav]
TEXT_FORMATS: list[Format] = [*SIMULATORS, *INSTRUMENTS, delimited]

EXPORT = "Export its numbers as .csv or .npy."
UNPACK = "Unpack it first."
PICKLE_ENDINGS = (".pkl", ".pickle", ".pt", ".pth", ".joblib")

FOREIGN = {
    rb"%PDF-": ("a PDF document", EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP": ("a picture", EXPORT),
    rb"....ftyp|RIFF....AVI |\x1aE\xdf\xa3": (
        "a video or a compressed sound",
        "Save its frames as .npy, or its sound as .wav.",
    ),
    rb"fLaC|OggS\0|ID3[\x02-\x04]|FORM....AIF": ("a sound in another format than WAV", "Convert it to .wav."),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": ("an OpenDocument file", "Save it as .xlsx or .csv."),
    rb"PK\x03\x04": ("a zip archive", UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": ("an archive", UNPACK),
    rb"SQLite format 3\0": ("an SQLite database", EXPORT),
    rb"TDS[mh]..\0": ("a LabVIEW TDMS file", EXPORT),
    rb"ARROW1\0|FEA1": ("an Arrow or Feather file", "Save it as .parquet."),
    rb"\0\0\x07\xc9": ("a GROMACS TRR trajectory", "Convert it to .xtc, and give system.topology."),
    rb"ITEM: TIMESTEP": (
        "a LAMMPS dump of atoms",
        "Compute torsions or distances from it, as with MDTraj, and save those as .npy.",
    ),
    rb"GRIB...[\x01\x02]": ("a GRIB file", "Convert it to NetCDF."),
    rb"CDF\x05|\x0e\x03\x13\x01": ("a CDF-5 or HDF4 file", "Convert it to NetCDF-4."),
    rb"SIMPLE  = ": ("a FITS file", EXPORT),
    rb"0 {7}.{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d|\xffBIOSEMI": ("an EDF recording", EXPORT),
    rb"RD[XA][23]\n": ("an R data file", EXPORT),
    rb"\x7fELF|MZ\x90\0": ("a program", "Give a recording."),
    rb"(?i)\s*<(\?xml|!doctype|html)": ("an XML or HTML page", EXPORT),
    rb'\s*(\{\s*"|\[\s*[{[])': ("JSON", EXPORT),
}


def find_files(patterns: Any, setting: str = "system.path") -> list[Path]:
    """Return the files that a path, a glob or a list of them names, with run2 before run10."""
    if not patterns:
        raise InputError(f"No file was given. Set {setting}, as in {setting}=recording.csv.")
    files: list[Path] = []
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        path = Path(str(pattern)).expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give its files as a glob, as in \"{setting}='{path}/*.csv'\".")
        found = [str(match) for match in _matches(Path(), path.parts) if not match.is_dir()]
        if not found:
            raise InputError(
                f"{path} does not exist, and matches no file. Check {setting}; it is read from {Path.cwd()}."
            )
        files += map(Path, sorted(set(found), key=natural))
    return files


def _matches(folder: Path, parts: tuple[str, ...]) -> list[Path]:
    """Expand a glob part by part. A name that exists stands for itself, and so do brackets that match nothing else."""
    if not parts:
        return [folder]
    part, *rest = parts
    if os.path.exists(folder / part):
        names = [part]
    elif part == "**":
        names = [".", *glob.glob(part, root_dir=folder, recursive=True)]
    else:
        names = glob.glob(part, root_dir=folder) or glob.glob(part.replace("[", "[[]"), root_dir=folder)
    return [match for name in names for match in _matches(folder / name, tuple(rest))]


def read_tables(patterns: Any, options: Options, setting: str = "system.path") -> list[Table]:
    return [table for path in find_files(patterns, setting) for table in read_file(DataFile(path, options))]


def read_file(file: DataFile) -> list[Table]:
    try:
        return _format(file).read(file)
    except InputError:
        raise
    except ImportError:
        extra = "molecules" if file.options.topology else "formats"
        raise InputError(
            f"Reading {file.name} needs the {extra} extra. In koopower's folder, run: pip install '.[{extra}]'"
        ) from None
    except Exception as error:  # each library has errors of its own for a damaged file
        pickled = re.search("pickle|Python obj", str(error))
        cause = "it holds pickled objects, which are never read" if pickled else str(error).rstrip(". ")
        raise InputError(f"{file.path} cannot be read: {cause}. Save it again, as plain numbers.") from error


def _format(file: DataFile) -> Format:
    if binary := next((kind for kind in BINARY_FORMATS if kind.recognizes(file)), None):
        return binary
    if file.ending in PICKLE_ENDINGS or re.match(rb"\x80[\x02-\x05]", file.start):
        raise InputError(f"{file.name} is a pickle, which can run code and is never read. Save it as .npy or .csv.")
    for signature, (what, remedy) in FOREIGN.items():
        if re.match(signature, file.start, re.S):
            raise InputError(f"{file.name} is {what}, which koopower does not read. {remedy}")
    return next(kind for kind in TEXT_FORMATS if kind.recognizes(file))
