"""PowerWorld `.aux` and `.pwb` cases, which powerio turns into RAW for our own reader."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from gridsleuth.formats.networks.draft import Draft
from gridsleuth.formats.networks.extras import refusing, require
from gridsleuth.formats.networks.psse.convert import convert
from gridsleuth.formats.networks.psse.raw import read_raw
from gridsleuth.formats.text import decode
from gridsleuth.model.errors import InputError

_REMEDY = "In PowerWorld, save the case as a PSS/E RAW file."


def read_powerworld(data: bytes, is_binary: bool) -> Draft:
    powerio = require("powerio", "a PowerWorld case")
    with refusing("PowerWorld", _REMEDY):
        content = io.BytesIO(data if is_binary else decode(data).encode())
        module = powerio.parse(content, format="pwb" if is_binary else "powerworld")
        # RAW keeps the names and circuit ids that powerio's tables leave out.
        written = powerio.emit(module, "psse35")
        messages = [finding.message for finding in (*module.diagnostics, *written.diagnostics)]
        positions = _positions(module.value)
    try:
        draft = convert(read_raw(written.text))
    except InputError as error:  # its line numbers are those of a text that the user never sees
        raise InputError(error.cause, _REMEDY) from None
    draft.file_format, draft.places = "PowerWorld", {}
    draft.notes += [f"powerio: {message}." for message in messages if "coordinate" not in message]
    points = np.array([positions.get(str(number), (np.nan, np.nan)) for number in draft.buses.number])
    if positions:
        draft.buses = replace(draft.buses, longitude=points[:, 0], latitude=points[:, 1])
    return draft


def _positions(network: Any) -> dict[str, list[float]]:
    try:
        features = network.to_geo_layer()["features"]
    except ValueError:  # the case has none
        return {}
    at_buses = (feature for feature in features if feature["properties"]["target"] == "bus")
    return {feature["properties"]["id"]: feature["geometry"]["coordinates"] for feature in at_buses}
