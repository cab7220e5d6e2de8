"""Node-breaker detail. A bus of the network is a set of nodes that closed switches join."""

from dataclasses import dataclass

from gridsleuth.model.arrays import Bools, Ints, Strings, Table, optional, required


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes(Table):
    bus: Ints = required(int)  # -1: cut off from every bus
    name: Strings = optional("")
    is_busbar: Bools = optional(False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Switches(Table):
    from_node: Ints = required(int)
    to_node: Ints = required(int)
    closed: Bools = optional(True)
    is_breaker: Bools = optional(True)  # False: a disconnector or a plain link, which never opens under load
    name: Strings = optional("")


@dataclass(frozen=True, eq=False)
class Switchgear:
    nodes: Nodes
    switches: Switches
    terminal_node: Ints  # in the order of `Network.terminal_bus`; -1 where the file does not say
