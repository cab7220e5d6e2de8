"""pandapower's JSON files, read as plain tables.

pandapower's own loader imports and calls what a file names, so it is never used.
"""

import warnings
from typing import Any

from gridsleuth.formats.networks.draft import Draft
from gridsleuth.formats.networks.extras import refusing, require
from gridsleuth.formats.networks.extras.pandapower import REMEDY, read_net
from gridsleuth.formats.networks.extras.pandapower_curves import unwrapped

_SETTINGS = {"version", "format_version", "f_hz", "sn_mva", "sn_kva", "user_pf_options", "std_types"}
_NUMERIC_TYPES = {"bool", "boolean", "float32", "float64", "int32", "int64", "Int64", "uint32", "uint64"}
_HOLD_OBJECTS = {"controller", "output_writer", "group", "protection"}


def read_document(document: Any) -> Draft:
    pandapower = require("pandapower", "a pandapower network")
    with refusing("pandapower", REMEDY), warnings.catch_warnings(action="ignore"):
        net = pandapower.create_empty_network()
        content = unwrapped(document)
        net["format_version"] = unwrapped(content.get("version", net["version"]))
        notes = []
        for name, value in content.items():
            if isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame"):
                table = unwrapped(value)
                if "columns" in table and name not in _HOLD_OBJECTS and not name.endswith("_spline"):
                    net[name] = _frame(table, value.get("dtype"))
                elif table.get("data") or table.get("features"):
                    notes.append(f"The `{name}` table was left out.")
            elif name in _SETTINGS:
                net[name] = float(unwrapped(value)) if name in ("f_hz", "sn_mva") else unwrapped(value)
        curves = net.pop("characteristic", None)  # plain data, where pandapower would expect objects
        pandapower.convert_format(net)
        if curves is not None:
            net["characteristic"] = curves
    draft = read_net(net)
    draft.notes += notes
    return draft


def _frame(table: dict[str, Any], types: Any) -> Any:
    import pandas as pd

    frame = pd.DataFrame(table["data"], index=pd.Index(table["index"]), columns=table["columns"])
    for column, name in types.items() if isinstance(types, dict) else ():
        if name in _NUMERIC_TYPES and column in frame and ("float" in name or frame[column].notna().all()):
            frame[column] = frame[column].astype(name)
    return frame
