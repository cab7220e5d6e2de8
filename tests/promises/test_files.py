"""The second promise: the event store and the trained models that the release wrote open whole."""

import shutil

import pytest
from promises import outputs, stored
from promises.comparing import differences, recorded

import gridsleuth

pytestmark = pytest.mark.filterwarnings("ignore::gridsleuth.GridsleuthWarning")
NAMED = [event for _, event in outputs.EVENTS]


@pytest.fixture
def store(tmp_path):
    return shutil.copy(stored.STORE, tmp_path)


@pytest.fixture(scope="module")
def network():
    return gridsleuth.read_network("case118")


def test_the_store_gives_back_all_that_it_gave_the_release(store):
    assert differences(list(recorded("store").values()), stored.store_contents(store)) == []
    *named, unexplained = gridsleuth.read_events(store)
    assert [record["candidates"][0]["event"] for record in named] == NAMED
    assert named[0]["revised_from"] == "line:42-49#1"
    assert not unexplained["explained"]


def test_its_findings_can_be_filtered_shown_and_judged_again(store, network):
    assert [record["id"] for record in gridsleuth.read_events(store, kinds="gen,split")] == [3, 4]
    assert [record["id"] for record in gridsleuth.read_events(store, explained=False)] == [6]
    for number, event in enumerate(NAMED, 1):
        assert event in gridsleuth.report(gridsleuth.stored_finding(store, number), network).to_html()
    for number in (2, 3, 4):
        (again,) = gridsleuth.reexamine(store, number, network)
        assert str(again.candidates[0].event) == NAMED[number - 1]


def test_a_monitor_resumes_its_topology(store, network):
    with gridsleuth.Replay(network, gridsleuth.stored_recording(store, 1), 0) as idle:
        monitor = gridsleuth.Monitor(network, idle.url, store=store)
        monitor.stop()
        status = monitor.run()
    assert status.network["events"] == [NAMED[0], *NAMED[2:4]]  # the other line was closed again
    assert differences(list(recorded("store").values()), stored.store_contents(store)) == []


@pytest.mark.parametrize("method", stored.TRAINING)
def test_a_trained_model_gives_the_answers_that_it_gave(method, monkeypatch):
    monkeypatch.chdir(stored.DATA)
    assert (
        differences(recorded("models")[method], stored.model_answers(method, outputs.run), tolerance=1e-6)
        == []
    )


def test_a_bank_is_saved_again_without_loss(tmp_path):
    network = gridsleuth.read_network("case9")
    bank = gridsleuth.ModelBank.load(stored.DATA / "bank.model", network)
    assert differences(recorded("models")["bank summary"], bank.to_dict(), tolerance=1e-9) == []
    bank.save(tmp_path / "again.model")
    assert gridsleuth.ModelBank.load(tmp_path / "again.model", network).to_dict() == bank.to_dict()
