"""Cards whose fields touch, are blank or have drifted, and titles that are not standard."""

import random
import re

import pytest
from formats.networks.network_files import CDF, MATPOWER, assert_same_grid

from gridsleuth import InputError


def test_fields_may_touch_or_be_blank(read):
    card = "   2 Bus 2     HV  1  1  0 0.9900-4.500090.00000030.000000                   230.0" + " " * 32
    assert_same_grid(read(re.sub("   2 Bus 2.*", card + "   0.15", CDF)), read(MATPOWER))


@pytest.mark.parametrize("shift", [-1, 0, 1, 2])
def test_cards_in_the_standards_widths_at_any_shift(read, shift):
    rng = random.Random(shift)
    for _ in range(40):
        zone, rating = rng.choice([1, 12, 101]), rng.choice([0, 250, 12000])
        p, q, g = (rng.choice([0, 12.5, -999.25, 1234.5, -1234.5]) for _ in range(3))
        name = rng.choice(["B", "12 34", "-999", "Bus 2    230"]).ljust(13 + shift)
        bus = f"   2 {name} 1{zone:3}  00.99000  -4.50{p:9.2f}{q:9.2f}{g:9.2f}    0.00  230.00 0.0000"
        bus = bus.replace("00.99000", "0 0.9900") + f"{0:8.2f}{0:8.2f}{0:8.4f}{0.15:8.4f}    0    2"
        branch = (
            f"{' ' * (1 + shift)}  2    7  1{zone:3} 1 1  0.000000  -0.200000   0.00000{rating:5}{rating:6}"
        )
        branch += f"{rating:6}    0 0  0.9800 -150.00 0.90431.10435 .00400"
        network = read(re.sub("   2    7.*", branch, re.sub("   2 Bus 2.*", bus, CDF)))
        loads, units, branches = network.loads, network.generators, network.branches
        assert loads.power[loads.bus == 1].sum() * 100 == pytest.approx(complex(p, q))
        assert units.power[units.bus == 1].sum() * 100 == pytest.approx(g)
        assert (network.buses.vm[1], network.buses.base_kv[1], network.buses.name[1]) == (
            0.99,
            230,
            name.strip(),
        )
        assert (branches.impedance[1], branches.tap[1], branches.rating[1]) == (-0.2j, 0.98, rating / 100)


@pytest.mark.parametrize(
    "title",
    [
        "01/01/24 THREE BUSES           200.0 2024 W",
        " 01/01/24 THREE BUSES            200.0 2024 W",
        " 01/01/24 A NAME THAT FILLS ALL200.002024 W",
        "1.1.2024 Version 2.5 of the case, at 200.0 2024",
        "<draft> 01/01/24               200 2024 W",
        "{14 buses} 200.0",
        "BUS DATA FOLLOWS BELOW         200.0",
    ],
)
def test_titles_are_free_text(read, title):
    network = read(title + CDF[CDF.index("\n") :])
    assert (network.base_mva, network.load_mw, len(network.buses)) == (200, pytest.approx(110), 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Three buses of 2024" + CDF[CDF.index("\n") :], "line 1: the title card has no MVA base"),
        (CDF.replace("90.0", "9O.0"), "line 4: this card's fields are not numbers"),
        (CDF + "x" * 1001, "line 12: the card is longer than the limit of 1,000"),
    ],
    ids=range(3),
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
