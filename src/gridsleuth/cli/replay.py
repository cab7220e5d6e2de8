"""`gridsleuth replay`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from gridsleuth.cli.options import AsJson, NetworkArgument
from gridsleuth.cli.output import print_json, progress
from gridsleuth.cli.reading import reads_recordings
from gridsleuth.cli.stopping import stops_on_signal


@reads_recordings
def replay(
    network: NetworkArgument,
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING...", help="Files that are joined by time.")
    ],
    port: Annotated[int, typer.Option(metavar="P", help="0 picks a free one.")] = 4712,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen, or with udp-send to send.")
    ] = "127.0.0.1",
    speed: Annotated[float, typer.Option(metavar="X", help="Times real time; 0 for no limit.")] = 1.0,
    loop: Annotated[
        bool, typer.Option("--loop", help="Start again at the end, with later time stamps.")
    ] = False,
    protocol: Annotated[
        str, typer.Option(metavar="tcp|udp|udp-send", help="udp-send needs no commands.")
    ] = "tcp",
    udp: Annotated[
        int | None, typer.Option(metavar="P", help="Take commands over TCP, and send data to this UDP port.")
    ] = None,
    stream: Annotated[int, typer.Option("--id", metavar="N", help="The stream's IDCODE.")] = 1,
    nominal_hz: Annotated[
        int | None, typer.Option(metavar="50|60", help="Default: from the data, or 60.")
    ] = None,
    now: Annotated[bool, typer.Option("--now", help="Stamp the first frame with the present time.")] = False,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """Serve a recording as a C37.118 stream, starting when a client asks for data."""
    import gridsleuth

    model, recording = gridsleuth.read_network(network), gridsleuth.read_recording(*recordings, **reading)
    server = gridsleuth.Replay(
        model,
        recording,
        port,
        host=host,
        speed=speed,
        loop=loop,
        protocol=protocol,
        stream=stream,
        nominal_hz=nominal_hz,
        now=now,
        udp_port=udp,
    )
    with server, stops_on_signal(server.stop):
        configuration = server.outgoing.configuration
        pmus, rate = len(configuration.stations), configuration.rate_hz
        print(f"Serving {pmus} PMUs at {rate:g} frames/s on {server.url}", file=sys.stderr, flush=True)
        if as_json:
            print_json({"url": server.url, "port": server.port, "pmus": pmus, "rate_hz": rate})
        with progress("Playing frames") as report:
            frames = server.run(report)
    print(f"Played {frames:,} frames.", file=sys.stderr)
