"""PSS/E RAW text as records."""

import re
from collections.abc import Iterator

from gridsleuth.formats.networks.psse.layouts import (
    ADDED_SECTIONS,
    SECTION_NAMES,
    layout,
    layout_of_heading,
    sections,
)
from gridsleuth.formats.networks.psse.records import Case, Record, start_case
from gridsleuth.model.errors import InputError

MAX_LINE_LENGTH = 10_000

_FIELD = re.compile(
    r"""\s*+(?:
        (?P<end>/|$)
      | '(?P<plain>[^']{0,200}+)'(?=\s*+(?:[,/]|$))
      | (?<=,)'(?P<apostrophes>[^,]{0,80}?)'(?=\s*+,)
      | (?P<quote>['"])(?P<quoted>.{0,200}?)(?P=quote)(?=\s*+(?:[,/]|$)|\s++(?:[-+.\d'"]|\w\s*+(?:,|$)))
      | (?P<bare>(?!['"])[^\s,/]*+)
    )\s*+,?""",
    re.VERBOSE,
)
_BUS_RECORD = re.compile(r"""\s*+\d++(?:[\s,]++['"].*['"][\s,]++[\d.]|\s*+,[^,]*+(?:,[-\s\d.]*+){4})""")
_OLDEST_BUS_RECORD = re.compile(r"\s*+\d++[\s,]++-?[0-4](?:[\s,]++[-+.\d][-+.\dEe]*+){7}")
_SYSTEM_RECORD = re.compile(r"\s*+(?:GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER|RATING)\s*+,")
_REVISIONS_BY_BUS_FIELDS = {9: (32, 31), 10: (30, 29, 26), 11: (30, 29, 26), 12: (23,), 13: (33,)}
_TERMINATOR = re.compile(r"\s*+0[\s,]*+(?:/|$|[A-Za-z])")
_QUIT = re.compile(r"\s*+[Qq][\s,]*+(?:/|$)")
_HARMLESS_IF_UNFINISHED = {"area", "msline", "zone", "iatrans", "owner"}
_COPY_AGAIN = "Copy or export the file again; if nothing is missing, end it with a line that holds `Q`."


def split_fields(line: str) -> list[str] | None:
    """A line's fields, parted by commas or blanks and ended by `/`; None if a quote is never closed."""
    fields: list[str] = []
    at = 0
    while match := _FIELD.match(line, at):
        if match.lastgroup == "end":
            return fields
        fields.append(match[match.lastgroup or 0].strip())
        at = match.end()
    return None


def read_raw(text: str) -> Case:
    """A file that does not state its revision is read as the first one that all of its records fit."""
    lines, errors = text.split("\n"), []
    for revision in _Reader(lines).possible_revisions():
        try:
            return _Reader(lines).read(revision)
        except InputError as error:
            errors.append(error)
    raise errors[0]


class _Reader:
    def __init__(self, lines: list[str]) -> None:
        self._lines = lines
        self._at = 0  # how many lines have been taken
        self._revision = 30
        self._is_guessed = False
        self._section = "header"
        self._label = ""  # the comment on the last terminator
        self._heading: tuple[str, ...] = ()
        self._titles: list[int] = []

    def possible_revisions(self) -> tuple[int, ...]:
        header, revision = self._read_header()
        if revision:
            return (revision,)
        first_bus = self._peek() or ""
        if _OLDEST_BUS_RECORD.match(first_bus) and re.search("['\"]", first_bus):  # its name comes tenth
            return (23,)
        if guesses := _REVISIONS_BY_BUS_FIELDS.get(len(split_fields(first_bus) or [])):
            return guesses
        remedy = "Put it third in the header, as in `0, 100.0, 33`."
        raise InputError("the header gives no RAW revision", remedy, place=header.place)

    def read(self, revision: int) -> Case:
        header, stated = self._read_header()
        self.case = start_case(header, "PSS/E RAW", revision)
        self._revision, self._is_guessed = revision, not stated
        if self._is_guessed:
            self.case.notes.append(f"The header gives no revision; the records look like {revision}.")
        if revision >= 34:
            self._read_system_data()
        if _TERMINATOR.match(self._peek() or ""):  # of the system-wide data
            self._at += 1
        self._read_sections()
        self._recover_buses()
        return self.case

    def _peek(self) -> str | None:
        """The next line that holds data."""
        while self._at < len(self._lines):
            line = self._lines[self._at]
            if len(line) > MAX_LINE_LENGTH:
                cause = f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters"
                raise InputError(cause, "Check that this is a RAW file.", place=f"line {self._at + 1}")
            if (start := line.lstrip()) and not start.startswith(("@!", "/")):
                return line
            self._at += 1
        return None

    def _cut_short(self) -> InputError:
        cause = f"the file ends within the {SECTION_NAMES.get(self._section, self._section)} data"
        return InputError(cause, _COPY_AGAIN, place=f"line {self._at}")

    def _take(self) -> list[str]:
        line = self._peek()
        if line is None or _QUIT.match(line):
            raise self._cut_short()
        self._at += 1
        fields = split_fields(line)
        if fields is None:
            raise self._record("", []).error("a quotation mark is never closed")
        return fields

    def _record(self, kind: str, fields: list[str], suffix: str = "") -> Record:
        is_headed = kind == self._section and len(self._heading) >= len(fields) > 0
        names = self._heading if is_headed else layout(kind, self._revision, suffix)
        named = dict(zip(names, fields, strict=False))
        return Record(named, f"line {self._at}", SECTION_NAMES.get(self._section, self._section))

    def _continue(self, record: Record, kind: str, suffix: str = "") -> None:
        record.fields |= self._record(kind, self._take(), suffix).fields

    def _read_header(self) -> tuple[Record, int]:
        """The header, and the revision that it or its comment states, or 0."""
        header = self._record("header", self._take())
        named = re.search(r"(?i)(?:PSS\S{0,6}E[- ]*|rawd)(\d\d)", self._lines[self._at - 1].partition("/")[2])
        self._skip_titles()
        return header, header.whole("rev", 0) or (int(named[1]) if named else 0)

    def _skip_titles(self) -> None:
        """The two lines after the header are free text. Blank lines and comments may have pushed them down."""
        places = range(self._at, min(self._at + 2, len(self._lines)))
        self._titles = [at for at in places if self._lines[at].strip()[:2] not in ("", "@!")]
        self._at = places.stop
        while len(self._titles) < 2 and (line := self._peek()) is not None:
            if any(
                form.match(line) for form in (_BUS_RECORD, _OLDEST_BUS_RECORD, _SYSTEM_RECORD, _TERMINATOR)
            ):
                return
            self._titles.append(self._at)
            self._at += 1

    def _recover_buses(self) -> None:
        """Where an editor has dropped blank titles, the lines in their place define buses that others need."""
        tables = self.case.tables
        suspects = [
            (at, fields) for at in self._titles if len(fields := split_fields(self._lines[at]) or []) > 1
        ]
        if not (suspects := [(at, fields) for at, fields in suspects if fields[0].isdecimal()]):
            return
        ends = (*tables["acline"], *tables["transformer"], *tables["sysswd"])
        missing = {record.bus(end, 0) for record in ends for end in ("ibus", "jbus", "kbus")} - {0}
        missing -= {record.bus("ibus") for record in tables["bus"]}
        for at, fields in reversed(suspects):
            if len(fields[0]) < 16 and int(fields[0]) in missing:
                named = dict(zip(layout("bus", self._revision), fields, strict=False))
                tables["bus"].insert(0, Record(named, f"line {at + 1}", "bus"))
                missing.remove(int(fields[0]))

    def _read_system_data(self) -> None:
        places = [at for at in self._titles if _SYSTEM_RECORD.match(self._lines[at])]
        while (line := self._peek()) and line.lstrip()[0].isalpha() and not _QUIT.match(line):
            places.append(self._at)
            self._at += 1
        for at in places:
            if threshold := re.search(r"THRSHZ\s*=\s*([^\s,]+)", self._lines[at]):
                setting = Record({"thrshz": threshold[1]}, f"line {at + 1}", "system-wide")
                self.case.threshold = setting.number("thrshz")

    def _read_sections(self) -> None:
        waiting = sections(self._revision)
        while waiting and (line := self._peek()) is not None and not _QUIT.match(line):
            self._section = self._next_section(waiting)
            if self._revision >= 36:
                above = self._lines[self._at - 1].lstrip()
                self._heading = layout_of_heading(self._section, above) if above.startswith("@!") else ()
            read = getattr(self, f"_read_{self._section}", None)
            for fields in self._until_terminator():
                record = self._record(self._section, fields)
                if read is None or read(record, fields):
                    self.case.tables[self._section].append(record)
        line = self._peek()
        if line is None and "acline" in waiting:
            raise self._cut_short()
        if line is None and {"transformer", "swshunt", "facts"} & set(waiting):
            after = SECTION_NAMES.get(self._section, self._section)
            self.case.notes.append(f"The file stops after the {after} data; later sections count as empty.")
        while (line := self._peek()) is not None and _TERMINATOR.match(line):
            self._at += 1
        if line is not None and not _QUIT.match(line):
            self.case.notes.append(f"What follows the last section was left out, from line {self._at + 1}.")

    def _next_section(self, waiting: list[str]) -> str:
        """Some writers skip or reorder the later and the newer sections, and then only their comments tell."""
        announced = self._label.upper().partition("BEGIN")[2].strip().replace("VOLTAGE SOURCE", "VSC")
        for at, section in enumerate(waiting):
            if announced.startswith(SECTION_NAMES.get(section, section).upper() + " "):
                if set(waiting[:at]) <= set(ADDED_SECTIONS):
                    del waiting[:at]
                elif "acline" in waiting:
                    break
                return waiting.pop(waiting.index(section))
        return waiting.pop(0)

    def _until_terminator(self) -> Iterator[list[str]]:
        while (line := self._peek()) is not None:
            if _QUIT.match(line):
                return
            if _TERMINATOR.match(line):
                self._at, self._label = self._at + 1, line
                return
            yield self._take()
        if self._section not in _HARMLESS_IF_UNFINISHED:
            raise self._cut_short()

    def _has_stray_status(self, record: Record) -> bool:
        """A decimal in the place of a status shows that the revision was guessed wrongly."""
        return self._is_guessed and "." in record.text("stat")

    # A section whose records need more than their first line has a method, which says whether to keep it.

    def _read_acline(self, record: Record, fields: list[str]) -> bool:
        if self._revision >= 34 and re.fullmatch(r"\d*\.\d+", record.text("name")) and len(fields) < 25:
            raise record.error(f"a rating stands where revision {self._revision} has the branch's name")
        if self._has_stray_status(record):
            raise record.error(f"the fields are not those of revision {self._revision}")
        return True

    def _read_droop(self, record: Record, fields: list[str]) -> bool:
        if len(fields) > 12 and fields[0].isdecimal():
            raise record.error(f"a generator stands where revision {self._revision} has another section")
        return True

    def _read_ratingset(self, record: Record, fields: list[str]) -> bool:
        if len(fields) > 13:  # a name and twelve ratings
            raise record.error(f"a branch stands where revision {self._revision} has another section")
        return True

    def _read_transformer(self, record: Record, fields: list[str]) -> bool:
        self._continue(record, "impedances")
        for winding in "123" if record.bus("kbus", 0) else "12":
            self._continue(record, "winding", winding)
        return True

    def _read_twotermdc(self, record: Record, fields: list[str]) -> bool:
        for end in "ri":
            self._continue(record, "bridge", end)
        return True

    def _read_vscdc(self, record: Record, fields: list[str]) -> bool:
        for end in "12":
            self._continue(record, "converter", end)
        return True

    def _read_swshunt(self, record: Record, fields: list[str]) -> bool:
        if re.fullmatch(r"-?\d*\.\d+", record.text("rmidnt")) or self._has_stray_status(record):
            raise record.error(f"the fields are not those of revision {self._revision}")
        return True

    def _read_ntermdc(self, record: Record, fields: list[str]) -> bool:
        for _ in range(record.whole("nconv")):
            converter = self._record("ntermdcconv", self._take())
            converter.fields["name"] = record.text("name")
            self.case.tables["ntermdcconv"].append(converter)
        for _ in range(record.whole("ndcbs") + record.whole("ndcln")):
            self._take()
        return True

    def _read_impcor(self, record: Record, fields: list[str]) -> bool:
        """Pairs on one line, or from revision 34 triples on several, ended by a point whose factor is 0."""
        names = ("tap", "refact", "imfact")[: 3 if self._revision >= 34 else 2]
        table, values = fields[0], fields[1:]
        while True:
            for at in range(0, len(values), len(names)):
                named = dict(zip(names, values[at : at + len(names)], strict=False), itable=table)
                point = Record(named, f"line {self._at}", record.kind)
                if not point.pair("refact", "imfact"):
                    return False
                self.case.tables["impcor"].append(point)
            following = self._peek() or ""
            is_continued = len(split_fields(following) or []) % 3 == 0 and not _TERMINATOR.match(following)
            if self._revision < 34 or not is_continued:
                return False
            values = self._take()

    def _read_gne(self, record: Record, fields: list[str]) -> bool:
        record.fields["nterm"] = "".join(fields[2:3])
        counts_at = 3 + record.code("nterm", 1, 0, 99)
        record.fields.update(zip(("nreal", "nintg", "nchar"), fields[counts_at:], strict=False))
        if len(fields) <= counts_at + 3:
            self._take()  # the status has a line of its own
        remaining = sum(record.whole(name, 0) for name in ("nreal", "nintg", "nchar"))
        while remaining > 0:
            remaining -= len(self._take())
        return True

    def _read_sub(self, record: Record, fields: list[str]) -> bool:
        for table in ("subnode", "subswd", "subterm"):
            for values in self._until_terminator():
                part = self._record(table, values)
                part.fields["isub"] = record.text("isub")
                if table == "subterm":  # the far buses, as many as the equipment has, come before its id
                    far_buses = {"B": 1, "2": 1, "3": 2}.get(part.text("type").upper(), 0)
                    rest = [value for value in values[3:] if value]
                    part.fields.update(zip(("jbus", "kbus")[:far_buses], rest, strict=False))
                    part.fields["eqid"] = rest[-1] if len(rest) > far_buses else ""
                self.case.tables[table].append(part)
        return True
