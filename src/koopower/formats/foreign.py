"""Files of kinds that koopower does not read, so that a refusal can say what they are."""

import re

from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.table import Table

EXPORT = "Export its numbers as .csv or .npy."
UNPACK = "Unpack it first."
TO_WAV = "Convert it to .wav."
TO_FEATURES = "Compute torsions or distances from it, as with MDTraj, and save those as .npy."
PICKLE_ENDINGS = (".pkl", ".pickle", ".pt", ".pth", ".joblib")
PICKLE = "a pickle, which can run code and is never read", "Save it as .npy or .csv."

KINDS = {
    rb"\x80[\x02-\x05]": PICKLE,
    rb"%PDF-": ("a PDF document", EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP": ("a picture", EXPORT),
    rb"....ftyp|RIFF....AVI |\x1aE\xdf\xa3": (
        "a video or a compressed sound",
        "Save its frames as .npy, or its sound as .wav.",
    ),
    rb"fLaC|OggS\0|ID3[\x02-\x04]|FORM....AIF": ("a sound in another format than WAV", TO_WAV),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": ("an OpenDocument file", "Save it as .xlsx or .csv."),
    rb"PK\x03\x04": ("a zip archive", UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": ("an archive", UNPACK),
    rb"SQLite format 3\0": ("an SQLite database", EXPORT),
    rb"TDS[mh]..\0": ("a LabVIEW TDMS file", EXPORT),
    rb"ARROW1\0|FEA1": ("an Arrow or Feather file", "Save it as .parquet."),
    rb"\0\0\x07\xc9": ("a GROMACS TRR trajectory", "Convert it to .xtc, and give system.topology."),
    rb"ITEM: TIMESTEP": ("a LAMMPS dump of atoms", TO_FEATURES),
    rb"GRIB...[\x01\x02]": ("a GRIB file", "Convert it to NetCDF."),
    rb"CDF\x05|\x0e\x03\x13\x01": ("a CDF-5 or HDF4 file", "Convert it to NetCDF-4."),
    rb"SIMPLE  = ": ("a FITS file", EXPORT),
    rb"0 {7}.{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d|\xffBIOSEMI": ("an EDF recording", EXPORT),
    rb"RD[XA][23]\n": ("an R data file", EXPORT),
    rb"\x7fELF|MZ\x90\0": ("a program", "Give a recording."),
    rb"(?i)\s*<(\?xml|!doctype|html)": ("an XML or HTML page", EXPORT),
    rb'\s*(\{\s*"|\[\s*[{[])': ("JSON", EXPORT),
}


def recognizes(file: DataFile) -> bool:
    return _kind(file) is not None


def read(file: DataFile) -> list[Table]:
    kind, remedy = _kind(file) or PICKLE
    raise InputError(f"{file.name} is {kind}{'' if kind == PICKLE[0] else ', which koopower does not read'}. {remedy}")


def _kind(file: DataFile) -> tuple[str, str] | None:
    if file.ending in PICKLE_ENDINGS:
        return PICKLE
    return next((kind for signature, kind in KINDS.items() if re.match(signature, file.start, re.S)), None)
