"""Changing a frozen tuning in place, so that all who hold it see the change."""

from contextlib import contextmanager
from dataclasses import fields

RATIO = 1.6  # between the values of a constant that are tried


def put(tuning, name, value):
    object.__setattr__(tuning, name, value)


@contextmanager
def changed(tuning, name, value):
    old = getattr(tuning, name)
    put(tuning, name, value)
    try:
        yield
    finally:
        put(tuning, name, old)


def rules_of(tuning, only):
    """The fields that say how they are switched off."""
    return [
        one
        for one in fields(tuning)
        if one.metadata.get("off") is not None and (not only or one.name in only)
    ]
