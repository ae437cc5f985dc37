"""Driving OpenModelica's compiler: from a .mo file to its flat equations, or to a raw FMU."""

import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pyident._support.errors import InputError
from pyident._support.files import PathLike, shipped
from pyident._support.names import listed, unknown
from pyident._support.progress import progress
from pyident.fmi.worker.parent import cores
from pyident.fmi.worker.process import kill_with_children

_COMMENT_OR_STRING = re.compile(r'"(?:\\.|[^"\\])*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_ARISEN = re.compile(r'^\{"(.*?)", "\w+", "\w+", "\d+"\}$', re.DOTALL | re.MULTILINE)
_FAULT = re.compile(r"\berror\b|undefined ref|any remaining equation", re.IGNORECASE)
_STRING_VALUE = re.compile(r'(?:parameter|constant) String [^=\n]*= "([^"\\]+)"')
_NEEDS = "//! needs "
_MOST_ERROR_LINES = 8
# omc gives cmake `--parallel` with no number, which starts a compiler for every file at once.
# Without it, cmake takes the number from the environment.
_CMAKE = """#!/bin/sh
for word; do
  shift
  case "$last $word" in *" --parallel" | "--parallel "[0-9]*) ;; *) set -- "$@" "$word" ;; esac
  last=$word
done
PATH=${PATH#*:} exec cmake "$@"
"""


@dataclass(frozen=True)
class Source:
    """A Modelica file, and the package around it, if it belongs to one."""

    file: Path
    within: tuple[str, ...]
    package: Path | None  # the top package's folder
    resources: tuple[tuple[str, Path], ...] = ()  # strings in it that name files, and those files

    @classmethod
    def of(cls, path: PathLike) -> "Source":
        file = Path(path).resolve()
        file = file / "package.mo" if file.is_dir() else file
        if not file.is_file():
            siblings = [each.name for each in file.parent.glob("*.mo")]
            raise unknown("file", file.name, siblings, str(file.parent))
        if file.suffix.lower() != ".mo":
            raise InputError(f"{path} is no Modelica file: its name must end in .mo.")
        clause = re.match(r"\s*within\s+([\w.]+)\s*;", _code(file))
        within = tuple(clause[1].split(".")) if clause else ()
        depth = len(within) + (file.name == "package.mo")
        folders = list(file.parents[depth - 1 : depth]) if depth else []
        # A copy of one of our plants still finds the parts that it uses.
        folders += [shipped("models_modelica") / name for name in within[:1]]
        package = next((each for each in folders if (each / "package.mo").is_file()), None)
        return cls(file, within, package)

    def files(self) -> list[Path]:
        """The file, and each one of its package that it may use, directly or not."""
        others = sorted(self.package.rglob("*.mo")) if self.package else []
        if self.file.name == "package.mo":
            return others or [self.file]
        used = [self.file, *(each for each in others if each.name == "package.mo")]
        for file in used:  # grows as it is read
            words = set(re.findall(r"\w+", _code(file)))
            used += [each for each in others if each.stem in words and each not in used]
        return used

    def sha256(self) -> str:
        """A hash of `files()`, which does not depend on where they are, or on line ends."""
        digests = (hashlib.sha256(_text(file).encode()).hexdigest() for file in self.files())
        return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()

    def uses_other_files(self) -> bool:
        """Whether the model may hold external C, which the hash does not cover."""
        return any(re.search(r"\bexternal\b", _code(file)) for file in self.files())

    def packing(self, flat: str) -> "Source":
        """The source with the files that its String parameters name, to be packed into the FMU."""
        found = {}
        for file in self.files():
            for text in set(_STRING_VALUE.findall(flat)):
                places = (folder / text for folder in (file.parent, self.file.parent, Path.cwd()))
                if f'"{text}"' in _text(file) and (place := next(filter(_is_file, places), None)):
                    found[text] = place.resolve()
        return replace(self, resources=tuple(sorted(found.items())))

    def _reloading(self, file: Path) -> list[str]:
        """omc packs the files that pass through `uriToFilename`, and finds them again in a run."""
        text = own = _text(file) if _is_utf8(file) else file.read_text(encoding="latin-1")
        for name, place in self.resources:
            call = f"= OpenModelica.Scripting.uriToFilename({_quoted(place.as_posix())})"
            text = call.join(re.split(rf'=\s*"{re.escape(name)}"', text))
        return [f"loadString({_quoted(text)}, {_quoted(file)}, merge=true)"] * (text != own)

    def loading(self) -> str:
        """An expression of omc's script language that loads it, and tells whether that worked."""
        if self.package is None:
            nested = "".join(f"package {name} " for name in self.within)
            nested += "".join(f"end {name}; " for name in reversed(self.within))
            loads = [f"loadString({_quoted(nested)})"] if nested else []
        else:
            loads = [f"loadFile({_quoted(self.package / 'package.mo')})"]
        if self.package not in self.file.parents:
            encoding = "UTF-8" if _is_utf8(self.file) else "ISO-8859-1"
            loads.append(f'loadFile({_quoted(self.file)}, "{encoding}")')
        if self.resources:
            loads += [load for file in self.files() for load in self._reloading(file)]
        return " and ".join(loads)


def choose_model(source: Source, wanted: str | None = None) -> str:
    """The full name of the model to build: `wanted`, or the one that the file clearly means."""
    script = f"""
        found := "";
        for top in parseFile({_quoted(source.file)}) loop
          for name in getClassNames(top, recursive=true, qualified=true) loop
            if (isModel(name) or isBlock(name) or isClass(name)) and not isPartial(name) then
              found := found + typeNameString(name) + "\\n";
            end if;
          end for;
        end for;
        writeFile("result", found);"""
    models = _omc(source, script, "result").decode().splitlines()
    if wanted is not None:
        models_so_named = [name for name in models if f".{name}".endswith(f".{wanted}")]
        if not models_so_named:
            raise unknown("model", wanted, models, source.file.name)
        models = [wanted] if wanted in models else models_so_named
    if not models:
        raise InputError(f"{source.file.name} holds no model or block to build.")
    # A model's own nested classes are only its parts.
    models = [name for name in models if not any(name.startswith(f"{m}.") for m in models)]
    models = [name for name in models if name.split(".")[-1] == source.file.stem] or models
    if len(models) > 1:
        raise InputError(
            f"{source.file.name} holds several models: {listed(models)}. "
            "Choose one with --model, or model= in Python."
        )
    return models[0]


def flat_text(path: PathLike, model: str | None = None) -> str:
    """A model's scalar declarations, functions and equations, as Base Modelica text."""
    source = Source.of(path)
    return flatten(source, choose_model(source, model))


def flatten(source: Source, model: str) -> str:
    return flatten_with_needs(source, model)[0]


def flatten_with_needs(source: Source, model: str) -> tuple[str, list[Path]]:
    """The flat text, and all else that went into it: libraries, and the files that it reads."""
    script = f"""
        setCommandLineOptions("--baseModelica --baseModelicaOptions=scalarize");
        flat := instantiateModel({model});
        for name in getClassNames() loop
          flat := flat + (if flat == "" then "" else "{_NEEDS}" + getSourceFile(name));
        end for;
        writeFile("result", flat);"""
    result = _omc(source, script, "result", needed=True).decode("utf-8", errors="replace")
    flat, *loaded = result.replace("\r\n", "\n").split(_NEEDS)
    files = {Path(each) for each in (*loaded, *_STRING_VALUE.findall(flat))}
    files = {each for each in files if each.is_absolute() and _is_file(each)} - {source.file}
    needs = {each.parent if each.name == "package.mo" else each for each in files}
    return flat, sorted(needs - {source.package})


def state_of(needs: Iterable[Path]) -> str:
    """What changes with these files, the Modelica in these folders, or the library path."""
    needs = list(needs)
    digest = hashlib.sha256(_library_path().encode() if needs else b"")
    for need in needs:
        for file in sorted(need.rglob("*.mo")) if need.is_dir() else [need]:
            facts = file.stat() if _is_file(file) else None
            digest.update(repr((str(file), facts and (facts.st_size, facts.st_mtime_ns))).encode())
    return digest.hexdigest()


def compile_fmu(source: Source, model: str) -> bytes:
    """An FMI 2 FMU for both interfaces. Without CVODE, co-simulation would be explicit Euler."""
    name = re.sub(r"\W", "_", model.split(".")[-1], flags=re.ASCII)
    script = f"""
        setCommandLineOptions("--fmiFlags=s:cvode --fmiSources=false");
        buildModelFMU({model}, version="2.0", fmuType="me_cs", fileNamePrefix="{name}",
                      platforms={{"static"}});"""
    return _omc(source, script, f"{name}.fmu", needed=True)


def _omc(source: Source, script: str, product: str, needed: bool = False) -> bytes:
    """Load the source, run a script in a scratch folder, and give the file that it makes."""
    with tempfile.TemporaryDirectory(prefix="pyident-omc-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        lines = [f"if {source.loading()} then", script, "end if;", "print(getErrorString());"]
        if os.name == "posix":
            (folder / "cmake").write_text(_CMAKE)
            (folder / "cmake").chmod(0o755)
            path = f'{_quoted(f"{folder}:")} + getEnvironmentVar("PATH")'
            lines.insert(0, f'setEnvironmentVar("PATH", {path});')
        (folder / "job.mos").write_text("\n".join(["echo(false);", *lines]), encoding="utf-8")
        said = _run(folder)
        result = (folder / product).read_bytes() if (folder / product).is_file() else None
        if not (result or said.strip()) and needed:
            # A failed export leaves omc unable to print its errors, except as they arise.
            arisen = _ARISEN.findall(_run(folder, "--showErrorMessages"))
            said = "\n".join(each for each in arisen if "global scope" not in each)
    if result is None or (needed and not result):
        raise InputError(f"OpenModelica cannot build {source.file.name}:{_errors(said)}")
    return result


def _run(folder: Path, *options: str) -> str:
    command = [_program(), "--locale=C", f"--numProcs={cores()}", *options, "job.mos"]
    settings = {"OPENMODELICALIBRARY": _library_path(), "TMPDIR": str(folder)}
    settings["CMAKE_BUILD_PARALLEL_LEVEL"] = str(cores())
    with (folder / "said").open("wb") as said, progress("OpenModelica, seconds") as advance:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=said,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            while process.poll() is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(1.0)
                advance()
        finally:
            kill_with_children(process)
    return (folder / "said").read_text(encoding="utf-8", errors="replace")


def _program() -> str:
    home = os.environ.get("OPENMODELICAHOME")
    found = shutil.which("omc") or (home and shutil.which("omc", path=Path(home, "bin")))
    if not found:
        raise InputError(
            "Building a Modelica model needs OpenModelica, but there is no omc on the PATH. "
            "Install it, for example with `micromamba install -c conda-forge omcompiler=1.25.5`, "
            "and activate that environment. An FMU from any other tool needs no build."
        )
    return found


def _library_path() -> str:
    """The installed libraries, spelled so that omc uses them but never downloads any.

    omc turns its package manager on only if its own folder is on the path, letter for letter.
    """
    home = Path(os.environ.get("APPDATA") or Path.home())
    given = os.environ.get("OPENMODELICALIBRARY") or os.environ.get("MODELICAPATH") or ""
    folders = [*filter(None, given.split(os.pathsep)), str(home / ".openmodelica" / "libraries")]
    return os.pathsep.join(f"{folder}/." for folder in folders)


def _errors(said: str) -> str:
    """The compiler's own lines about what went wrong, with their files and line numbers."""
    lines = [line.strip() for line in said.splitlines() if line.strip()]
    faults = [line for line in lines if _FAULT.search(line)]
    faults = [line for line in dict.fromkeys(faults) if "MODELICAPATH" not in line] or faults
    shown = faults[:_MOST_ERROR_LINES] or lines[-_MOST_ERROR_LINES:] or ["It gave no reason."]
    text = "".join(f"\n  {re.sub(r':(writable|readonly)]', ']', line)}" for line in shown)
    if re.search(r"(Class|package|class) Modelica\b", said):
        text += (
            "\nThe Modelica standard library is not installed, and pyident downloads nothing. "
            "Run installPackage(Modelica) in OpenModelica, or name its folder in MODELICAPATH."
        )
    return text


def _quoted(text: PathLike) -> str:
    return '"' + str(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):  # any string is tried, however long
        return path.is_file()
    return False


def _is_utf8(file: Path) -> bool:
    return "\ufffd" not in _text(file)


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror or error}.") from error


def _code(file: Path) -> str:
    return _COMMENT_OR_STRING.sub(" ", _text(file))
