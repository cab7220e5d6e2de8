"""The flags of the published methods. Each is the keyword argument of the same name of a method's class."""

from pathlib import Path
from typing import Any

from gridsleuth.cli.flags import Command, flag, with_flags

_FLAGS = {
    "priors": flag(Path, "FILE", "bank: a table of event and weight, which multiplies its prior."),
    "loss": flag(str, "l2|huber", "flier, dc: huber shrugs off bad readings. Default: l2."),
    "huber_delta": flag(
        float, "PU", "flier, dc: where Huber's loss turns linear. Default: 1.365 times the noise."
    ),
    "filter": flag(
        str, "coarse|fine|off", "flier, dc: coarse (default) bounds a substation before its splits."
    ),
    "filter_slack": flag(
        float, "PU", "flier, dc: also score events bounded this far above the best. Default: 0."
    ),
    "filter_keep": flag(int, "K", "flier, dc: score until the best K are certain. Default: 1."),
    "filter_rows": flag(
        int, "N", "flier, dc: filter on the N readings that changed most. Default: all that fit."
    ),
    "dc_model": flag(
        str, "exact|paper", "dc: paper starts from the AC angles, and ignores taps. Default: exact."
    ),
    "candidate_buses": flag(
        int, "N", "split-milp: search around the N that changed most; 0 for all. Default: 6."
    ),
    "neighbours": flag(
        str, "all|unmetered", "split-milp: which neighbours of those to search too. Default: all."
    ),
    "base_flows": flag(
        str, "dc|ac", "split-milp: which model gives the flows before the split. Default: dc."
    ),
}


def takes_method_options(command: Command) -> Command:
    return with_flags(command, _FLAGS)


def pop_method_options(flags: dict[str, Any]) -> dict[str, Any]:
    """Take these flags out of a command's keyword arguments, and return those that were given."""
    return {name: value for name in _FLAGS if (value := flags.pop(name, None)) is not None}
