"""Seeded damage to a file's text."""

import os
import random
import re
import warnings

from gridsleuth import GridsleuthWarning, InputError

_ODD = [
    "",
    "0",
    "-1",
    "2",
    "3",
    "7",
    "1e308",
    "1e29",
    "1e-300",
    "9" * 30,
    "nan",
    "inf",
    "Q",
    "é",
    "٣",
    "\0",
    "end",
]
_ODD += [*"'\",;:/()[]{}%=-^\n", "null", "[]", "{}", "...", "(" * 600, "mpc", "'a'"]


def _mutated(text, rng):
    pieces = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(rng.choice((1, 1, 2, 4))):
        at, reach = rng.randrange(len(pieces)), rng.choice((1, 1, 1, 1, 1, 3, 40))
        pieces[at : at + reach] = [rng.choice(_ODD if rng.random() < 0.8 else pieces)]
    return "".join(pieces)


def fuzz(read, text, rounds):
    """Only our own error may come out, and some of the damage must be harmless."""
    rng, refused = random.Random(0), 0
    rounds = int(os.environ.get("GRIDSLEUTH_FUZZ_ROUNDS", rounds))
    for _ in range(rounds):
        try:
            with warnings.catch_warnings(action="ignore", category=GridsleuthWarning):
                read(_mutated(text, rng))
        except InputError as error:
            assert "model" in error.source and error.remedy
            refused += 1
    assert 0 < refused < rounds
