"""`gridsleuth monitor`."""

import errno
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridsleuth.cli.diagnosis import print_diagnosis
from gridsleuth.cli.options import (
    AsJson,
    NetworkArgument,
    ShowEvidence,
    pop_settings,
    takes_contingencies,
    takes_settings,
)
from gridsleuth.cli.output import print_json, print_text
from gridsleuth.cli.reading import Channels, IgnoreStatus
from gridsleuth.cli.stopping import stops_on_signal
from gridsleuth.model.errors import InputError

if TYPE_CHECKING:
    from gridsleuth.live.monitor import Announcement

_PATHS = ("store", "channels", "substations", "contingencies", "log")
_LOG_BYTES, _OLD_LOGS = 10 << 20, 5


def _read_config(context: typer.Context, path: Path | None) -> None:
    """The file's values become the defaults of the flags with the same names."""
    if path is None:
        return
    import tomllib

    from gridsleuth.formats.text import read_text

    try:
        given = tomllib.loads(read_text(path, 1 << 20))
    except tomllib.TOMLDecodeError as error:
        remedy = "Correct it. Put a Windows path in single quotes."
        raise InputError(f"this is not valid TOML ({error})", remedy, path) from None
    flags = {
        flag.opts[0].lstrip("-").replace("_", "-"): flag
        for flag in context.command.params
        if flag.name != "config"
    }
    context.default_map = defaults = {}
    for key, value in given.items():
        flag = flags.get({"sources": "source"}.get(key, key.replace("_", "-")))
        if flag is None or flag.name is None:
            raise InputError("this is not a setting", f"Use one of: {', '.join(flags)}.", path, key)
        if flag.name == "kinds" and isinstance(value, list):
            value = ",".join(map(str, value))
        values = value if flag.multiple and isinstance(value, list) else [value]
        if not all(isinstance(one, str | int | float) for one in values):
            raise InputError(
                "this setting takes a single value", "Write it as on the command line.", path, key
            )
        values = [str(one) for one in values]
        if flag.name in _PATHS or (flag.name == "network" and (path.parent / values[0]).exists()):
            values = [str(path.parent / values[0])]
        defaults[flag.name] = values if flag.multiple else values[0]
        try:
            flag.process_value(context, defaults[flag.name])
        except typer.BadParameter as error:
            raise InputError(error.message, "Correct it.", path, key) from None


@contextmanager
def _logging(path: Path | None, as_json: bool) -> Iterator[None]:
    """Warnings become records too, so that every line of the log has one form."""
    from gridsleuth.live import logs

    handlers: list[logging.Handler] = [logging.StreamHandler(sys.stderr)]
    try:
        handlers += [logs.LogFile(path, "a", _LOG_BYTES, _OLD_LOGS, "utf-8")] if path else []
    except OSError as error:
        raise InputError(
            f"cannot write the log ({error.strerror})", "Check its folder.", path or ""
        ) from None
    for handler in handlers:
        handler.setFormatter(logs.Formatter(as_json or handler is not handlers[0]))
        logs.LOGGER.addHandler(handler)
    level = logs.LOGGER.level
    logs.LOGGER.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logs.warning("warning", str(message))
            yield
    finally:
        logs.LOGGER.setLevel(level)
        for handler in handlers:
            logs.LOGGER.removeHandler(handler)
            handler.close()


def print_news(news: "Announcement", as_json: bool, evidence: bool) -> None:
    if as_json:
        print_json(news.record)
    elif news.finding.final:
        print_diagnosis(news.finding, False, evidence)
    else:
        print_text(f"Provisional: {news.finding.headline()}\n")


@takes_contingencies
@takes_settings
def monitor(
    network: NetworkArgument,
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL",
            help="C37.118: tcp://HOST:PORT, tcp://HOST:PORT?udp=PORT, udp://HOST:PORT or udp-listen://:PORT, "
            "each with an optional id=N. STTP: sttp://HOST:PORT. Repeatable.",
        ),
    ] = None,
    store: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep findings here, and resume from it.")
    ] = None,
    channels: Channels = None,
    once: Annotated[bool, typer.Option("--once", help="Exit at the first close after data.")] = False,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml", help="Defaults for these flags.", is_eager=True, callback=_read_config
        ),
    ] = None,
    webhook: Annotated[
        str | None, typer.Option(metavar="URL", help="POST each finding there, as JSON.")
    ] = None,
    web: Annotated[
        int | None, typer.Option(metavar="PORT", help="Serve the dashboard there; 0 picks a free port.")
    ] = None,
    web_host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where it listens. Any but loopback needs a token.")
    ] = "127.0.0.1",
    web_token: Annotated[
        str | None,
        typer.Option(metavar="TOKEN", envvar="GRIDSLEUTH_WEB_TOKEN", help="Every request must carry it."),
    ] = None,
    wait: Annotated[float, typer.Option(metavar="SECONDS", help="For the slower of several streams.")] = 0.2,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Silence after which to reconnect.")
    ] = 5.0,
    persistent: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="Report a disagreement with the model that lasts this long."),
    ] = 30.0,
    queue_mb: Annotated[
        float, typer.Option(metavar="MB", help="Frames that may wait for identification.")
    ] = 256,
    beam: Annotated[int, typer.Option(metavar="K", help="Histories of the topology that are kept open.")] = 4,
    ignore_status: IgnoreStatus = False,
    log: Annotated[Path | None, typer.Option(metavar="FILE", help="Also log here, as JSON Lines.")] = None,
    as_json: AsJson = False,
    evidence: ShowEvidence = False,
    **flags: Any,
) -> None:
    """Find and name changes in live C37.118 or STTP streams."""
    import gridsleuth

    failures: list[OSError] = []

    def show(news: "Announcement") -> None:
        try:
            print_news(news, as_json, evidence)
        except OSError as error:
            if not (isinstance(error, BrokenPipeError) or error.errno == errno.EINVAL):
                raise
            failures.append(BrokenPipeError())  # Windows gives EINVAL for a pipe whose reader has gone
            watch.stop()

    with _logging(log, as_json), ExitStack() as stack:
        model = gridsleuth.read_network(network)
        watch = gridsleuth.Monitor(
            model,
            source or [],
            pop_settings(flags, model),
            store=store,
            channels=channels,
            webhook=webhook,
            beam=beam,
            wait_s=wait,
            timeout_s=timeout,
            persistent_s=persistent,
            queue_mb=queue_mb,
            ignore_status=ignore_status,
            once=once,
        )
        watch.subscribe(show)
        if web is not None:
            from gridsleuth.live import logs

            url = stack.enter_context(gridsleuth.Dashboard(watch, web, host=web_host, token=web_token)).url
            logs.info("dashboard", f"the dashboard is at {url}{'?token=...' * bool(web_token)}", url=url)
        with stops_on_signal(watch.stop):
            watch.run()
    if failures:
        raise failures[0]
