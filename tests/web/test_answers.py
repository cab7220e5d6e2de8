"""The demo's tour, and how each kind of answer is drawn."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridsleuth
from gridsleuth.examples import TOUR_NETWORK, TOUR_RECORDING, tour_data
from gridsleuth.live.records import finding_of, record_of
from gridsleuth.model.recording import Frames
from gridsleuth.model.results import Candidate, Excerpt, Region
from gridsleuth.web.layout import Sketcher
from gridsleuth.web.trace_figures import fault_figure, traces_figure

COVERED = """() => [...document.querySelectorAll(".modebar")].flatMap((bar) => {
    const a = bar.getBoundingClientRect();
    return [...document.querySelectorAll("svg text, h2, h3, td, .caption, .warning")].filter((text) => {
        const range = document.createRange();
        range.selectNodeContents(text);
        return text.checkVisibility() && [...range.getClientRects()].some(
            (b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom);
    }).map((text) => text.textContent);
})"""


@pytest.fixture(scope="module")
def tour():
    network, recording = tour_data()
    return network, gridsleuth.scan(network, recording)


@pytest.fixture(scope="module")
def check():
    return gridsleuth.check_model(*tour_data())


@pytest.fixture(scope="module")
def buses(tour):
    """The bus numbers at the points of a named trace in a report's diagram."""
    sketch = Sketcher(tour[0]).whole()
    places = np.array(list(sketch.places.values()))

    def buses(report, title, figure="diagram"):
        found = [trace for trace in panel(report, figure).figure["data"] if trace["name"] == title]
        points = [complex(x, y) for t in found for x, y in zip(t["x"], t["y"], strict=True) if x is not None]
        return {int(tour[0].buses.number[k]) for p in points for k in np.flatnonzero(abs(places - p) < 1e-3)}

    return buses


def panel(report, name):
    return next(p for section in report.sections for p in section.panels if name in (p.name, p.title))


def test_the_demo_finds_what_was_simulated(run, tmp_path):
    code, out, _ = run("demo", "--json", "--report", tmp_path / "demo.html")
    trip, fault, loss = findings = [json.loads(line) for line in out.splitlines()]
    best = [one["candidates"][0] for one in findings]
    assert code == 0 and all(one["explained"] for one in findings)
    assert [one["event"] for one in best] == ["line:3115-3245#1", "reclose:3100-3359#1", "injection:5610"]
    assert [one["offset_s"] for one in findings] == pytest.approx([8, 20, 34], abs=0.05)
    assert not {"vm_3115", "vm_3245"} & set(trip["evidence"]["channel"])
    assert [one["event"] for one in trip["model_corrections"]] == ["close:5101-5501#1"]
    assert fault["fault_buses"][0]["bus"] == 3100 and not loss["fault"]
    assert [fault["fault_duration_s"], best[1]["size"], best[2]["size"]] == pytest.approx(
        [0.1, 0.8, 564], 0.15
    )


def test_the_fault_the_reclosing_and_the_correction_are_marked(tour, buses):
    report = gridsleuth.report(tour[1], tour[0])
    assert buses(report, "Suspect", "diagram-2") == {3100, 3359}
    assert buses(report, "Fault", "diagram-2") == {3100}
    assert buses(report, "Model corrected", "diagram-1") == {5101, 5501}
    assert buses(report, "Earlier event", "diagram-3") == {3115, 3245}  # the reclosed line is back
    assert panel(report, "Corrections to the model").table.rows[0][0] == "close:5101-5501#1"
    assert "close:5101-5501#1" in report.sections[0].warnings[0]
    figure = report.figures["fault-2"]
    fault, dead, _ = figure.layout.shapes
    current = next(trace for trace in figure.data if trace.name == "3359→3100 #1")
    times, amperes = np.array(current.x), np.array(current.y, float)
    assert times[amperes < 0.1][[0, -1]] == pytest.approx([dead.x0, dead.x1], abs=0.05)
    assert fault.x0 < times[np.nanargmax(amperes)] < fault.x1
    assert "evidence-2" not in report.figures


def test_a_fault_does_not_flatten_the_traces():
    times = np.arange(300) / 30
    volts = np.where((times > 2.89) & (times < 2.99), 0.4, 1 - 0.01 * (times > 2.99))
    excerpt = Excerpt(("vm_1",), Frames(times, volts[:, None]), (0, 2.7), (5, 10))
    assert traces_figure(excerpt, 3.0, 0.1)["layout"]["yaxis"]["range"] == pytest.approx([-0.011, 0.001])
    assert min(fault_figure(excerpt, 3.0, 0.1, None)["data"][0]["y"]) == 0.4
    assert fault_figure(replace(excerpt, channels=("va_1",)), 3.0, 0.1, None) is None


@pytest.mark.parametrize(
    ("spelling", "sd", "marked", "size"),
    [
        ("bus:5100", None, {5100, 5101, 5500, 6500}, None),
        ("injection:6700=-120", 8, {6700}, "-120 ± 8 MW"),
        ("tap:6000-6001#1=0.0125", 0.001, {6000, 6001}, "+1.25 ± 0.10 %"),
        ("impedance:3300-8500#2=2", None, {3300, 8500}, "2.00 times"),
        ("reclose:5400-6000#1=0.5", 0.02, {5400, 6000}, "0.50 ± 0.02 s open"),
    ],
)
def test_each_kind_is_drawn_alike_when_fresh_and_when_stored(tour, buses, markup, spelling, sd, marked, size):
    network, event = tour[0], gridsleuth.parse_event(tour[0], spelling)
    candidate = Candidate(event, 0.99, size=event.size, size_sd=sd, label=markup)
    fresh = replace(tour[1][1], candidates=(candidate,), excerpt=None)
    stored = finding_of(json.loads(json.dumps(record_of(fresh))))
    report = gridsleuth.report(stored, network)
    assert buses(report, "Suspect") == marked
    assert size is None or size in report.sections[0].badges
    assert markup in report.sections[0].sentence and markup not in report.to_html(served=True)
    assert report.to_html(served=True) == gridsleuth.report(fresh, network).to_html(served=True)


def test_something_else_is_a_region_and_no_candidate_is_blamed(tour, buses):
    network, (finding, *_) = tour
    candidates = tuple(replace(one, probability=0.01) for one in finding.candidates[:2])
    other = {"other_probability": 0.97, "region": Region(1, (5500, 5603)), "candidates": candidates}
    report = gridsleuth.report(replace(finding, explained=False, **other), network)
    assert buses(report, "Disturbed region") == {5500, 5603}
    assert buses(report, "Suspect") == buses(report, "Closest candidate") == set()
    assert panel(report, "Candidates").table.rows[0][:2] == ("something else", "97.0 %")


def test_an_unlikely_look_alike_is_no_suspect(tour, buses):
    network, (finding, *_) = tour
    odds = {"none": 0.95, "line:5400-6000#1": 0.03, "line:5402-6001#1": 0.002}
    alike = tuple(Candidate(gridsleuth.parse_event(network, name), p, group=1) for name, p in odds.items())
    report = gridsleuth.report(replace(finding, candidates=alike), network)
    assert (buses(report, "Suspect"), buses(report, "Also possible")) == (set(), {5400, 6000})


def test_the_sides_of_a_separation_are_shown(tour, buses):
    parted = {"kind": "islands", "sides": [[3000, 3249, 7000], [5401, 5600]], "slips_hz": [0, -0.4]}
    report = gridsleuth.report(replace(tour[1][0], details={"separation": parted}), tour[0])
    assert buses(report, "Parted, -0.40 Hz") == {5401, 5600}
    assert report.sections[0].warnings == ["The grid has split into 2 islands."]


def test_a_check_shows_its_suspect_its_residuals_and_what_it_could_not_see(tour, check, buses):
    report = gridsleuth.report(check, tour[0])
    assert buses(report, "Suspect") == {5101, 5501} and len(buses(report, "PMU")) == 8
    before, after = report.figures["residuals"].data[-2:]
    row = check.residuals.to_frame().set_index("channel").loc["im_5401_5501_1"]
    assert before.y[0] == "5401→5501" and [before.x[0], after.x[0]] == pytest.approx(list(row), rel=1e-5)
    assert abs(after.x[0]) < abs(before.x[0]) / 2
    assert [row[0] for row in report.sections[0].panels[-1].table.rows] == list(check.unseen.events)
    assert buses(report, "Not confirmed")


def test_a_consistent_model_is_never_shown_as_confirmed(tour, check, buses):
    right = replace(
        check, consistent=True, candidates=(Candidate(gridsleuth.parse_event(tour[0], "none"), 1),)
    )
    report = gridsleuth.report(right, tour[0])
    assert report.sections[0].warnings[0].startswith("Not confirmed") and not buses(report, "Suspect")
    assert {trace.name for trace in report.figures["residuals"].data} == {"As the model is"}


def test_check_reports_on_each_case_of_a_table(run, tmp_path):
    first = pd.read_parquet(TOUR_RECORDING).drop(columns="time").dropna()[:2]
    first.assign(case=["a", "b"], state="after").to_csv(table := tmp_path / "cases.csv", index=False)
    target = tmp_path / "check.html"
    assert run("check", TOUR_NETWORK, table, "--report", target)[0] == 0
    text = target.read_text(encoding="utf-8")
    assert "in doubt in 2 of 2 cases" in text and 'data-figure="residuals-2"' in text


def test_the_mode_bar_covers_no_text(tour, page, tmp_path):
    gridsleuth.report(tour[1][:2], tour[0]).write(target := tmp_path / "tour.html")
    page.goto(target.as_uri())
    page.wait_for_selector("body[data-drawn]")
    assert page.locator(".modebar").count() == 7
    assert (page.evaluate(COVERED), page.faults) == ([], [])
