"""The manual's accuracy tables, in Markdown. `results` holds the trials of each condition."""

from collections import Counter
from itertools import pairwise

from .scoring import CONFIDENT, kind_of

KINDS = (
    "line",
    "several",
    "close",
    "reclose",
    "gen",
    "load",
    "shunt",
    "split",
    "bus",
    "injection",
    "tap",
    "impedance",
)
BIN_EDGES = (0, 0.5, 0.8, CONFIDENT)


def markdown(title, head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join([f"### {title}", "", *("| " + " | ".join(map(str, line)) + " |" for line in lines)])


def share(flags):
    flags = list(flags)
    return f"{sum(flags)} of {len(flags)} ({100 * sum(flags) / len(flags):.0f} %)" if flags else "-"


def outcomes(trials):
    return [outcome for trial in trials for outcome in trial.outcomes]


def events(trials):
    return [outcome for outcome in outcomes(trials) if outcome.truth != "none"]


def in_order(kinds):
    return sorted(set(kinds), key=lambda kind: (KINDS.index(kind) if kind in KINDS else len(KINDS), kind))


def headline(trials):
    every = outcomes(trials)
    return [
        share(o.named for o in events(trials)),
        sum(o.confident_error for o in every),
        sum(o.false_alarm for o in every),
    ]


def by_condition(results):
    head = [
        "condition",
        "named",
        "wrong at 95 % or more",
        "false alarms",
        "sizes within 30 %",
        "faults placed",
    ]
    rows = [
        [
            condition,
            *headline(trials),
            share(o.sized for o in events(trials) if o.sized is not None),
            share(trial.fault_placed for trial in trials if trial.case.fault),
        ]
        for condition, trials in results.items()
    ]
    return markdown("By condition", head, rows)


def by_kind(results):
    scored = [events(trials) for trials in results.values()]

    def row(title, chosen):
        own = [[o for o in every if chosen(o)] for every in scored]
        cells = [f"{sum(o.named for o in some)} ({sum(o.confident_error for o in some)})" for some in own]
        return [title, len(own[0]), *cells]

    kinds = in_order(kind_of(o.truth) for o in scored[0])
    rows = [row(kind, lambda o, kind=kind: kind_of(o.truth) == kind) for kind in kinds]
    rows += [row("all metered", lambda o: o.metered), row("all unmetered", lambda o: not o.metered)]
    return markdown("Named (and wrong at 95 % or more), by kind", ["kind", "events", *results], rows)


def confusion(condition, trials):
    def said(outcome):
        if outcome.answer is None:
            return "silent"
        return "something else" if outcome.other else kind_of(outcome.answer)

    counts = Counter((kind_of(o.truth), said(o)) for o in outcomes(trials))
    truths, answers = (in_order(pair[side] for pair in counts) for side in (0, 1))
    rows = [[truth, *(counts[truth, answer] or "" for answer in answers)] for truth in truths]
    return markdown(f"Kind of the first answer: {condition}", ["truth", *answers], rows)


def reliability(results):
    """Only answers that are marked as explained make a claim. False alarms and `none` count among them."""

    def cell(trials, low, high):
        own = [o for o in outcomes(trials) if o.explained and low <= o.probability < high]
        if not own:
            return "-"
        right, stated = (
            100 * sum(x) / len(own) for x in ([o.credit for o in own], [o.probability for o in own])
        )
        return f"{right:.1f} % of {len(own)} ({stated:.1f})"

    columns = results | (
        {"all": [t for trials in results.values() for t in trials]} if len(results) > 1 else {}
    )
    rows = [
        [
            f"{100 * low:.0f} to {100 * high:.0f} %" if high <= 1 else f"{100 * low:.0f} % or more",
            *(cell(trials, low, high) for trials in columns.values()),
        ]
        for low, high in pairwise((*BIN_EDGES, float("inf")))
    ]
    rows.append(
        [
            "unexplained",
            *(sum(bool(o.answer) and not o.explained for o in outcomes(t)) for t in columns.values()),
        ]
    )
    return markdown(
        "First answers that were right (and their mean stated probability)", ["stated", *columns], rows
    )


def statuses(trials):
    every = outcomes(trials)
    row = [*headline(trials)[:2], share(o.false_alarm for o in every if o.truth == "none")]
    return markdown("Wrong statuses", ["named", "wrong at 95 % or more", "right models doubted"], [row])


def by_impedance_error(results):
    rows = [[f"{name.removeprefix('impedance-')} %", *headline(trials)] for name, trials in results.items()]
    return markdown(
        "As impedance error grows", ["error", "named", "wrong at 95 % or more", "false alarms"], rows
    )
