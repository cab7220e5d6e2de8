"""A PSS/E case on its way to a network: what one record needs to know of the others."""

from collections import defaultdict
from functools import cached_property
from itertools import count

from gridsleuth.formats.networks.builder import Builder, Row
from gridsleuth.formats.networks.psse.records import Case, Record

LOAD_BUS, GENERATOR_BUS, SWING, ISOLATED = 1, 2, 3, 4


class Study:
    def __init__(self, case: Case, out: Builder) -> None:
        self.case, self.out, self.base = case, out, case.base_mva
        self.buses: dict[int, Row] = {}
        self.section_groups = count()
        # By the type letter, id and buses with which a substation's terminal record names it.
        self.equipment: defaultdict[tuple[object, ...], list[Row]] = defaultdict(list)

    def bus(self, record: Record, field: str) -> Row:
        number = record.bus(field)
        if number not in self.buses:
            raise record.error(f"bus {number} is not among the buses")
        return self.buses[number]

    def regulated_bus(self, record: Record, field: str) -> int:
        """PSS/E falls back on the device's own bus unless the remote one is of type 1 or 2."""
        number = record.bus(field, 0)
        if number and number not in self.buses:
            self.out.mention("Devices hold their own voltage in place of that at unknown buses", number)
        return number if number in self.buses and self.buses[number]["kind"] < SWING else -1

    def register(self, row: Row, letter: str, label: str, *buses: int) -> Row:
        if self.case.tables.get("subterm"):
            self.equipment[letter, label.upper(), *sorted(buses)].append(row)
        return row

    def grouped(self, table: str, field: str) -> dict[str, list[Record]]:
        groups = defaultdict(list)
        for record in self.case.tables[table]:
            groups[record.text(field)].append(record)
        return groups

    @cached_property
    def dc_converters(self) -> dict[str, list[Record]]:
        return self.grouped("ntermdcconv", "name")

    @cached_property
    def adjustments(self) -> dict[tuple[frozenset[int], str], Record]:
        """The oldest revisions' transformer controls, by buses and circuit."""
        return {
            (frozenset((record.bus("ibus"), record.bus("jbus"))), record.text("ckt", "1")): record
            for record in self.case.tables["xfadjust"]
        }

    @cached_property
    def branches_between(self) -> dict[frozenset[int], list[Row]]:
        found = defaultdict(list)
        for row in self.out.branches:
            found[frozenset((row["from_bus"], row["to_bus"]))].append(row)
        return found

    @cached_property
    def correction_tables(self) -> dict[int, list[tuple[float, complex]]]:
        tables = defaultdict(list)
        for point in self.case.tables["impcor"]:
            if factor := point.pair("refact", "imfact"):
                tables[point.whole("itable")].append((point.number("tap", 0), factor))
        return {number: sorted(points, key=lambda point: point[0]) for number, points in tables.items()}
