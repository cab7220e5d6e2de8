"""`gridsleuth simulate`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from gridsleuth.cli.options import (
    AsJson,
    Measure,
    NetworkArgument,
    Pmus,
    Seed,
    bus_numbers,
    pop_settings,
    takes_physics,
)
from gridsleuth.cli.output import print_json
from gridsleuth.model.errors import InputError

FIRST_EVENT_S = BETWEEN_EVENTS_S = 10.0
AFTER_LAST_EVENT_S = 20.0


@takes_physics
def simulate(
    network: NetworkArgument,
    pmus: Pmus,
    event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[@SECONDS]",
            help="Such as line:4-5 or gen:8@12.5. Repeat it for more. Default: none.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="CSV or Parquet. Default: print CSV.")
    ] = None,
    recording: Annotated[
        bool, typer.Option("--recording", help="A recording, with the events in turn.")
    ] = False,
    seconds: Annotated[
        float | None, typer.Option(help="Length of the recording; implies --recording.")
    ] = None,
    rate: Annotated[float, typer.Option(help="Frames per second of the recording.")] = 30.0,
    lost: Annotated[float, typer.Option(help="Share of frames that each PMU loses.")] = 0.005,
    count: Annotated[int, typer.Option(min=1, max=100_000, help="Snapshot pairs for each event.")] = 1,
    jump: Annotated[
        bool, typer.Option("--jump", help="Read each pair's `after` in the first cycles, not once settled.")
    ] = False,
    measure: Measure = "all",
    seed: Seed = 0,
    as_json: AsJson = False,
    **flags: Any,
) -> None:
    """Write before/after snapshots, or a recording, to try things on."""
    import gridsleuth
    from gridsleuth.methods.training import measured_channels
    from gridsleuth.model.arrays import data_frame

    model = gridsleuth.read_network(network)
    settings, channels, names = (
        pop_settings(flags, model),
        measured_channels(model, bus_numbers(pmus), measure),
        event or ["none"],
    )
    if recording or seconds is not None or any("@" in name for name in names):
        if jump:
            raise InputError("a recording holds the jump already", "Leave out --jump.", place="--jump")
        timed = [_timed(name, position) for position, name in enumerate(names) if name != "none"]
        if seconds is None:
            seconds = max((offset for offset, _ in timed), default=FIRST_EVENT_S) + AFTER_LAST_EVENT_S
        channels += dict.fromkeys(f"f_{name.split('_')[1]}" for name in channels if name.startswith("va_"))
        made = gridsleuth.simulate_recording(
            model, channels, timed, settings, seconds=seconds, rate_hz=rate, lost=lost, seed=seed
        )
        table = made.to_frame()
    else:
        pairs = gridsleuth.simulate_snapshots(
            model, channels, [name for name in names for _ in range(count)], settings, seed, jump
        )
        table = data_frame(
            [
                {"case": pair.case, "state": state, **(getattr(pair, state) or {})}
                for pair in pairs
                for state in ("before", "after")
            ]
        )
    if out:
        gridsleuth.write_table(table, out)
        print(f"Wrote {len(table):,} rows of {len(channels)} channels to {out}.", file=sys.stderr)
    elif as_json:
        for row in table.to_dict("records"):
            print_json(
                {str(key): value.isoformat() if key == "time" else value for key, value in row.items()}
            )
    else:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")


def _timed(text: str, position: int) -> tuple[float, str]:
    name, at, offset = text.partition("@")
    try:
        return float(offset) if at else FIRST_EVENT_S + position * BETWEEN_EVENTS_S, name
    except ValueError:
        raise InputError(
            f"{offset!r} is not a time in seconds", "Write it like line:4-5@12.5.", place="--event"
        ) from None
