"""Rebuild the shipped FMUs from models_modelica/.

python fmus/rebuild.py [NAME ...]      needs omc and patchelf, on Linux
python fmus/rebuild.py --twins         only checks the twins again; needs neither
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from pyident._support.errors import PyidentError
from pyident.fmi.archive import Archive
from pyident.modelica.omc import Source
from pyident.plants.build import export, prove

HERE = Path(__file__).resolve().parent
PACKAGE = HERE.parent / "models_modelica" / "Plants"

# The folders that end up in a binary: the sources', the build's and the compiler's.
BUILD_PATH = re.compile(
    rb"(?<=\0)/[ -~]*?(?=/models_modelica/)|(?<=\0)/[ -~]*?\.fmutmp|(?<=\0)/[ -~]*?(?=/bin/\.\.\0)"
)


def without_paths(library: bytes) -> bytes:
    """The library with no trace of this machine's folders, which serve only its messages."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "library.so")
        file.write_bytes(library)
        printed = subprocess.check_output(["patchelf", "--print-rpath", file])
        subprocess.run(["patchelf", "--remove-rpath", file], check=True)
        library = file.read_bytes()
    if search_path := printed.strip():  # patchelf drops the entry, but leaves its text
        library = library.replace(search_path, bytes(len(search_path)))
    return BUILD_PATH.sub(lambda path: b".".ljust(len(path[0]), b"/"), library)


def for_shipping(archive: Archive) -> Archive:
    library = str(archive.library("cs"))
    members = {library: without_paths(archive.read(library) or b"")}
    for notice in sorted((HERE / "licenses").iterdir()):
        members[f"documentation/licenses/{notice.name}"] = notice.read_bytes()
    return archive.with_members(members)


def main() -> None:
    plants = sorted(file.stem for file in PACKAGE.glob("*.mo") if file.name != "package.mo")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(plants)}")
    parser.add_argument("--twins", action="store_true", help="keep the binaries")
    arguments = parser.parse_args()
    if not (arguments.twins or shutil.which("patchelf")):
        sys.exit("This needs patchelf on the PATH.")
    for name in arguments.names or plants:
        target, model = HERE / f"{name}.fmu", f"{PACKAGE.name}.{name}"
        if arguments.twins:
            archive = Archive.from_file(target)
        else:
            archive = for_shipping(export(Source.of(PACKAGE / f"{name}.mo"), model)[0])
        built = prove(archive, model)
        built.archive.write(target)
        print(f"{target.name}: {built.twin}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except PyidentError as error:
        sys.exit(str(error))
