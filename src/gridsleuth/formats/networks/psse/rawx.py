"""PSS/E RAWX, the JSON form of RAW, as records."""

from typing import Any

from gridsleuth.formats.networks.psse.layouts import SECTION_NAMES
from gridsleuth.formats.networks.psse.records import LAST_REVISION, Case, Record, start_case
from gridsleuth.model.errors import InputError


def read_rawx(document: Any) -> Case:
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict):
        raise InputError("the file has no `network` object", "Export the case from PSS/E again.")
    tables = {name.lower(): _records(name.lower(), table) for name, table in network.items()}
    header = next(iter(tables.pop("caseid", [])), Record({}, "", "header"))
    # Fields are named, so a later revision's additions cannot shift them.
    case = start_case(header, "PSS/E RAWX", min(header.whole("rev", LAST_REVISION), LAST_REVISION))
    for general in tables.get("general", []):
        case.threshold = general.number("thrshz", case.threshold)
    case.tables.update(tables)
    return case


def _records(name: str, table: Any) -> list[Record]:
    fields, rows = (table.get("fields"), table.get("data", [])) if isinstance(table, dict) else (None, None)
    if not isinstance(fields, list) or not isinstance(rows, list):
        raise InputError("the table needs `fields` and `data` lists", "Export it again.", place=f"`{name}`")
    if rows and not isinstance(rows[0], list):
        rows = [rows]
    names = [str(field).lower() for field in fields]
    records = []
    for count, row in enumerate(rows, 1):
        record = Record({}, f"`{name}` row {count}", SECTION_NAMES.get(name, name))
        if not isinstance(row, list) or len(row) > len(names):
            raise record.error(f"the values do not match the table's {len(names)} fields")
        named = zip(names, row, strict=False)
        record.fields = {field: str(value).strip() for field, value in named if value is not None}
        records.append(record)
    return records
