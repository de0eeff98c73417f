"""Feed a circuit's scripts to OpenDSS line by line, holding back whatever does more than define the circuit.

OpenDSS parses every definition. We follow only the commands that name files, so that it sees none of the user's
folders: it reads copies in a scratch folder, and can write nowhere else.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pypsa_mgplan.errors import InputError, listing
from pypsa_mgplan.io.assembly import require_extra
from pypsa_mgplan.io.limits import NESTING, REDIRECTS
from pypsa_mgplan.io.opendss.counts import require_in_range
from pypsa_mgplan.io.text import read_bytes, read_text

_DEFINING = {
    "new", "edit", "more", "m", "~", "select", "enable", "disable", "open", "close", "clear", "batchedit", "remove",
    "calcvoltagebases", "setkvbase", "buildy", "init", "allocateloads", "makebuslist", "makeposseq", "reduce",
    "interpolate", "rotate", "reconductor", "rephase", "setloadandgenkv", "setbusxy", "reprocessbuses",
}  # fmt: skip
# Options that leave the snapshot, or that make OpenDSS write, edit or spawn.
_TIME_OPTIONS = {"mode", "number", "stepsize", "h", "hour", "sec", "time", "loadshapeclass"}
_HELD_OPTIONS = _TIME_OPTIONS | {
    "datapath", "editor", "tracecontrol", "demandinterval", "diverbose", "casename", "log", "recorder", "querylog",
    "overloadreport", "voltexceptionreport", "showexport", "showreports", "registryupdate", "dssvisualizationtool",
    "parallel", "activeactor", "cpu", "concatenatereports",
}  # fmt: skip
_PERMISSIONS = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")

_QUOTED = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}"""
_CODE = re.compile(rf"(?:{_QUOTED}|[^!/]|/(?!/))*")
_PARAMETER = re.compile(rf"(?:([^\s,=]+)\s*=\s*)?({_QUOTED}|[^\s,=]+)")
# OpenDSS takes any start of a property's name.
_FILE_PROPERTIES = "|".join(
    name[:length] for name in ("csvfile", "sngfile", "dblfile", "pqcsvfile") for length in range(2, len(name) + 1)
)
_DATA_FILE = re.compile(rf"\b((?:file|{_FILE_PROPERTIES})\s*=\s*)({_QUOTED}|[^\s,)\]}}\"']+)", re.IGNORECASE)
_FILE_IN_QUOTES = re.compile(r"""(?<==)\s*(["'])(\s*(?:sng|dbl)?file\s*=.*?)\1""", re.IGNORECASE)
_VARIABLE = re.compile(r"@\w+")
_LIBRARY = re.compile(r"\b(userm|shaftm|dynadl)\w*\s*=\s*(?!none\b|\"\"|\(\))\S", re.IGNORECASE)
_RATED_400 = re.compile(r"normamps\s*=\s*400(\.0*)?\b", re.IGNORECASE)


@contextmanager
def compiled(master: Path) -> Iterator["Script"]:
    """The circuit in an engine of its own, which leaves the caller's OpenDSS as it was."""
    opendss = require_extra("opendssdirect", "opendss")
    # These switches are shared by all engines of the process.
    before = {name: getattr(opendss.Basic, name)() for name in _PERMISSIONS}
    try:
        for name in _PERMISSIONS:
            getattr(opendss.Basic, name)(False)
        with TemporaryDirectory(prefix="mgplan-") as scratch:
            script = Script(opendss.NewContext(), opendss.DSSException, Path(scratch))
            try:
                script.run(master)
                script.tune_to_source()
                yield script
            except opendss.DSSException as error:
                raise InputError(f"{master}: OpenDSS says: {_message(error)}. Mend the circuit.") from None
            finally:
                script.dss.Basic.ClearAll()
    finally:
        for name, allowed in before.items():
            if allowed:
                getattr(opendss.Basic, name)(True)


class Script:
    def __init__(self, dss: Any, failure: type[Exception], scratch: Path) -> None:
        self.dss, self.failure, self.scratch = dss, failure, scratch
        self.states_400_amperes = False  # OpenDSS's default rating, which is otherwise a placeholder
        self.options_set: dict[str, None] = {}
        self._notes: list[str] = []
        self._skipped: dict[str, None] = {}
        self._variables: dict[str, str] = {}
        self._copies: dict[Path, Path] = {}
        self._names: dict[str, Iterator[str]] = {}
        self._open: list[Path] = []
        self._followed: set[Path] = set()
        self._repeats = 0
        self._folder = scratch
        executive = dss.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        dss.Basic.DataPath(str(scratch))
        dss.Text.Command("set defaultbasefrequency=60")

    @property
    def notes(self) -> list[str]:
        skipped = f"Only the circuit's snapshot is read, so these were not run: {listing(self._skipped, 20)}."
        return [*self._notes, skipped] if self._skipped else self._notes

    def run(self, path: Path) -> None:
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in _lines(path):
            place = f"{path}, line {number}"
            try:
                self._obey(self._substituted(line), place)
            except self.failure as error:
                raise InputError(
                    f"{place}: OpenDSS says: {_message(error)}. Mend that line.",
                ) from None
        self._open.pop()

    def tune_to_source(self) -> None:
        """At any other frequency, as after a study of harmonics, the source gives no voltage."""
        if self.dss.Basic.NumCircuits() and self.dss.Vsources.First():
            self.dss.Solution.Frequency(self.dss.Vsources.Frequency())

    def edit(self, label: str, settings: str) -> None:
        """The element's name, which may hold any character, does not pass through the parser."""
        self.dss.Circuit.SetActiveElement(label)
        self.dss.Text.Command(f"more {settings}")

    def unused_name(self, kind: str) -> str:
        """For an element or a shape of our own."""
        if kind not in self._names:
            self.dss.Circuit.SetActiveClass(kind)
            taken = set(map(str.lower, self.dss.ActiveClass.AllNames()))
            self._names[kind] = (name for number in count() if (name := f"mgplan{number}") not in taken)
        return next(self._names[kind])

    def _substituted(self, line: str) -> str:
        """With the value of each variable, which stays one parameter even if it has several words."""

        def value(name: re.Match[str]) -> str:
            return self._variables.get(name[0].lower(), name[0])

        def parameter(match: re.Match[str]) -> str:
            text = _VARIABLE.sub(value, match[0])
            return f"({text})" if re.search(r"[\s,]", text) and not re.fullmatch(_QUOTED, text) else text

        return re.sub(rf"{_QUOTED}|{_VARIABLE.pattern}", parameter, line) if "@" in line else line

    def _obey(self, line: str, place: str) -> None:
        if (first := _PARAMETER.search(re.sub("^~", "~ ", line))) is None:
            return None
        if first[1] is not None:  # Line.a.length=2
            return self._define(line, place)
        word, rest = _bare(first[2]).lower(), first.string[first.end() :]
        if (command := _spelt_out(word, self._commands)) is None:
            raise InputError(f"{place}: '{word[:40]}' is not an OpenDSS command. Mend that line, or name the master.")
        argument = next((_bare(found[2]) for found in _PARAMETER.finditer(rest)), "")
        match command:
            case "redirect" | "compile":
                self._follow(argument, place, returning=command == "redirect")
            case "cd":
                self._folder = _find(self._folder, argument) or self._folder
            case "var":
                self._variables |= {name.lower(): _bare(value) for name, value in _PARAMETER.findall(rest)}
            case "set" | "solve":
                self._set(rest)
                if command == "solve":
                    with suppress(self.failure):  # we solve again, with more patience
                        self.dss.Text.Command("solve")
            case "buscoords" | "latlongcoords":
                self._place_buses(command, argument)
            case "clearall":
                self.dss.Text.Command("clear")
            case _ if command in _DEFINING:
                self._define(f"{command} {rest}", place)
            case _:
                self._skipped[command] = None
        return None

    def _follow(self, name: str, place: str, returning: bool) -> None:
        folder, path = self._folder, self._file(name, place)
        if path.resolve() in self._open:
            raise InputError(f"{place}: '{name}' redirects back to itself. Remove that line.")
        self._repeats += path.resolve() in self._followed
        self._followed.add(path.resolve())
        REDIRECTS.require(self._repeats, place)
        NESTING.require(len(self._open), place)
        self.run(path)
        if returning:
            self._folder = folder

    def _set(self, settings: str) -> None:
        for name, value in _PARAMETER.findall(settings):
            option = _spelt_out(name.lower(), self._options) if name else None
            if option == "datapath":
                self._folder = _find(self._folder, _bare(value)) or self._folder
            elif option in _TIME_OPTIONS and not _bare(value).lower().startswith("snap"):
                self._skipped[f"set {option}"] = None
            elif name and option not in _HELD_OPTIONS:
                self.dss.Text.Command(f"set {option or name}={value}")
                self.options_set[option or name] = None

    def _define(self, line: str, place: str) -> None:
        if _LIBRARY.search(line):
            raise InputError(f"{place}: a user-written model would run its own code. Use a built-in model.")
        for name, value in _PARAMETER.findall(line):
            require_in_range(name, _bare(value), line, place)
        self.states_400_amperes |= bool(_RATED_400.search(line))
        line = _FILE_IN_QUOTES.sub(r"[\2]", line)  # the copy's path needs quotes of its own
        self.dss.Text.Command(
            _DATA_FILE.sub(lambda found: f'{found[1]}"{self._copy(self._file(_bare(found[2]), place))}"', line)
        )

    def _place_buses(self, command: str, name: str) -> None:
        if (path := _find(self._folder, name)) is None or not path.is_file():
            self._notes.append(f"The circuit's file of coordinates, '{name}', is missing.")
            return
        copy = self.scratch / "coordinates.txt"
        copy.write_text("\n".join(line for _, line in _lines(path)), encoding="utf-8")
        self.dss.Text.Commands(["makebuslist", f'{command} "{copy}"'])

    def _file(self, name: str, place: str) -> Path:
        for spelling in (name, f"{name}.dss"):
            if (path := _find(self._folder, spelling)) is not None and path.is_file():
                return path
        raise InputError(f"{place}: there is no file '{name}' in {self._folder}. Put it there, or mend the path.")

    def _copy(self, path: Path) -> Path:
        if path not in self._copies:
            self._copies[path] = shutil.copyfile(path, self.scratch / f"data{len(self._copies)}")
        return self._copies[path]


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines, without comments."""
    try:
        text = read_text(path)
    except InputError:
        if not path.is_file():
            raise
        text = read_bytes(path).decode("cp1252", "replace")  # what OpenDSS's own editor writes
    commented = False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        commented |= line.lstrip().startswith("/*")
        if not commented and (found := _CODE.match(line)) and (code := found[0].strip(" \t\x1a")):
            yield number, code
        commented &= "*/" not in line


def _find(folder: Path, name: str) -> Path | None:
    """The path as Windows would find it: with either slash, in any letter case."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        try:
            alike = [path / part] if (path / part).exists() else sorted(path.iterdir())
        except (OSError, ValueError):
            return None
        if (found := next((p for p in alike if p == path / part or p.name.lower() == part.lower()), None)) is None:
            return None
        path = found
    return path


def _spelt_out(word: str, words: list[str]) -> str | None:
    """OpenDSS takes any start of a word for the first one in its list that fits."""
    return word if word in words else next((full for full in words if word and full.startswith(word)), None)


def _bare(value: str) -> str:
    return value[1:-1].strip() if value[:1] in "\"'([{" else value


def _message(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())[:300].rstrip(".")
