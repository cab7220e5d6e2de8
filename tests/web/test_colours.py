"""The colours, as readers with each kind of colour blindness see them, and in grey print."""

import re
from itertools import combinations

import numpy as np
import pytest

import gridsleuth
from gridsleuth.web import theme
from gridsleuth.web.marks import BLIND, CONFUSED, CORRECTION, EARLIER, FAULT, RIVAL, SUSPECT, UNSEEN
from gridsleuth.web.page import HERE

# On linear RGB, at full severity: Machado, Oliveira and Fernandes, "A Physiologically-based Model for
# Simulation of Color Vision Deficiency".
VISIONS = {
    "normal": np.eye(3),
    "protan": [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    "deutan": [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
    "tritan": [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.303900]],
}  # fmt: skip
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
PLAINLY_APART = 15  # in CIELAB, where about 2.3 can just be noticed


def xyz(colour, vision):
    encoded = np.array(list(bytes.fromhex(colour[1:]))) / 255
    linear = np.where(encoded < 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)
    return TO_XYZ @ np.clip(VISIONS[vision] @ linear, 0, 1)


def lab(colour, vision):
    share = xyz(colour, vision) / TO_XYZ.sum(axis=1)
    x, y, z = np.where(share > 0.008856, np.cbrt(share), 7.787 * share + 4 / 29)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def closest(colours, vision):
    return min((np.linalg.norm(lab(a, vision) - lab(b, vision)), a, b) for a, b in combinations(colours, 2))


def contrast(one, other, vision):
    """WCAG's ratio. It depends on luminance alone, so it holds in grey print too."""
    dark, light = sorted(xyz(colour, vision)[1] + 0.05 for colour in (one, other))
    return light / dark


def test_the_simulation_confuses_the_usual_red_and_green():
    assert lab("#ff0000", "normal") == pytest.approx([53.2, 80.1, 67.2], abs=0.1)
    assert closest(["#d62728", "#2ca02c"], "deutan")[0] < PLAINLY_APART
    assert closest(["#d62728", "#2ca02c"], "normal")[0] > 100


@pytest.mark.parametrize("vision", VISIONS)
def test_colours_that_share_a_figure_stay_apart(vision):
    traces = [colour for colour, _, _ in theme.SERIES] + [theme.FAINT, "#ffffff"]
    diagram = [SUSPECT.colour, RIVAL.colour, EARLIER.colour, theme.BLUE, theme.GREY, "#ffffff"]
    diagram += [CORRECTION.colour, UNSEEN.colour, FAULT.fill]
    for colours in (traces, diagram, [BLIND.colour, CONFUSED.colour, theme.BLUE, theme.GREY]):
        assert closest(colours, vision)[0] > PLAINLY_APART, closest(colours, vision)


@pytest.mark.parametrize("vision", VISIONS)
def test_text_can_be_read(vision):
    page = dict(re.findall(r"--(\w+): (#\w{6})", (HERE / "static" / "page.css").read_text()))
    on_white = [
        theme.INK,
        theme.MUTED,
        theme.BLUE,
        *(page[name] for name in ("ink", "muted", "blue", "alarm")),
    ]
    pairs = [(colour, "#ffffff") for colour in on_white] + [(theme.INK, theme.SKY), (theme.INK, theme.ORANGE)]
    assert [pair for pair in pairs if contrast(*pair, vision) < 4.5] == []


def test_no_meaning_rests_on_colour_alone():
    for styles in ((SUSPECT, RIVAL, EARLIER, CORRECTION, UNSEEN), (BLIND, CONFUSED)):
        assert len({style.dash for style in styles}) == len({style.symbol for style in styles}) == len(styles)
    assert len({symbol for _, symbol, _ in theme.SERIES}) == len(theme.SERIES)


def test_in_print_each_event_fills_one_page(demo, page, tmp_path):
    network, _, findings = demo
    gridsleuth.report(findings[1:], network).write(target := tmp_path / "report.html")
    page.goto(target.as_uri())
    page.wait_for_selector("body[data-drawn]")
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1 + 2
