"""The first promise: a script written for the release still works. `record.py` wrote what it could rely on."""

import pytest
from promises import outputs, surface
from promises.comparing import broken_calls, broken_flag, lost_fields, recorded

import gridsleuth

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
# These come and go with the answer, which may improve: it is enough that some command still fills them.
NULLABLE = ("region", "revised_from")
WHERE_THEY_APPLY = (
    *NULLABLE,
    "notes[]",
    "distrusted[]",
    "substations[]",
    "overloads[]",
    "candidates[].group",
)


@pytest.mark.parametrize(("name", "then"), recorded("python").items(), ids=recorded("python"))
def test_python_name(name, then):
    assert name in gridsleuth.__all__
    now = surface.python_name(name)
    assert broken_calls(then["parameters"], now["parameters"]) == []
    for key in ("bases", "attributes", "methods"):
        assert [one for one in then.get(key, ()) if one not in now.get(key, ())] == [], key
    for method, parameters in then.get("methods", {}).items():
        assert broken_calls(parameters, now["methods"][method]) == [], method


@pytest.mark.parametrize("name", recorded("commands"))
def test_command_and_its_flags(name):
    then, now = recorded("commands")[name], surface.commands()[name]
    assert [flag for flag in then["flags"] if flag not in now["flags"]] == []
    assert len(now["arguments"]) >= len(then["arguments"])
    old, new = (dict(enumerate(one["arguments"])) | one["flags"] for one in (then, now))
    assert {key: lost for key in old if (lost := broken_flag(old[key], new[key]))} == {}
    assert [key for key in new if key not in old and new[key]["required"]] == []


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    return outputs.command_outputs(tmp_path_factory.mktemp("commands"))


@pytest.mark.parametrize(
    "command", [command for command, fields in recorded("json-fields").items() if fields]
)
def test_json_fields(command, ran):
    now = ran[0][command]
    elsewhere = {
        path: kind
        for fields in ran[0].values()
        for path, kind in fields.items()
        if path.startswith(WHERE_THEY_APPLY) and kind != "null" and (path in now or path not in NULLABLE)
    }
    assert lost_fields(recorded("json-fields")[command], now | elsewhere) == {}


def test_the_log_can_still_hold_every_entry_with_its_fields():
    now = surface.log_entries()
    assert [name for name in recorded("log-entries") if name not in now] == []
    assert [
        (name, f) for name, fields in recorded("log-entries").items() for f in fields if f not in now[name]
    ] == []


@pytest.mark.parametrize("entry", recorded("log-fields"))
def test_the_log_of_an_ordinary_run(entry, ran):
    assert lost_fields(recorded("log-fields")[entry], ran[1][entry]) == {}


@pytest.fixture(scope="module")
def fetched(tmp_path_factory):
    return outputs.route_outputs(tmp_path_factory.mktemp("routes") / "events.db")


@pytest.mark.parametrize("route", recorded("routes"))
def test_route(route, fetched):
    then, now = recorded("routes")[route], fetched[route]
    assert (now["status"], now["type"]) == (then["status"], then["type"])
    assert lost_fields(then["fields"], now["fields"]) == {}


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (lambda a, b=1, new=0, *, c=2, **rest: 0, []),
        (lambda a, b=1, c=2, **more: 0, []),
        (lambda a, new=0, b=1, *, c=2, **rest: 0, ["b has moved"]),
        (lambda a, b=1, *, new, c=2, **rest: 0, ["new is new and required"]),
        (lambda a, *, b=1, c=2, **rest: 0, ["b is now keyword_only"]),
        (lambda a, b, *, c=3, **rest: 0, ["b no longer defaults to 1", "c no longer defaults to 2"]),
        (lambda a, b=1: 0, ["rest is gone", "c is gone"]),
    ],
)
def test_the_comparison_of_signatures_tells_a_break_from_an_addition(now, broken):
    then = surface.parameters(lambda a, b=1, *, c=2, **rest: 0)
    assert broken_calls(then, surface.parameters(now)) == broken
