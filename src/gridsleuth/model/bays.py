"""The things at a bus that a split can put on either section."""

from typing import NamedTuple

from gridsleuth.model.errors import InputError
from gridsleuth.model.network import Network, Port


class Bays(NamedTuple):
    """Each branch in file order, each generator, the load, then the shunt, as lists of terminals."""

    terminals: list[list[int]]
    branches: int

    @staticmethod
    def at(network: Network, bus: int) -> "Bays":
        attached = network.terminals_at(bus)
        attached = attached[network.terminal_connected[attached]]
        cuts = attached.searchsorted(network.port_start[Port.GENERATOR : Port.METER]).tolist()
        listed, count = attached.tolist(), len(network.branches)
        ends = sorted(listed[: cuts[0]], key=lambda terminal: terminal % count)
        singles = [[terminal] for terminal in ends + listed[cuts[0] : cuts[1]]]
        return Bays(
            singles + [bay for bay in (listed[cuts[1] : cuts[2]], listed[cuts[2] :]) if bay], len(ends)
        )

    @property
    def flat(self) -> list[int]:
        return [terminal for bay in self.terminals for terminal in bay]

    def second_section(self, one_section: set[int]) -> list[int]:
        """The terminals of the section without the first branch, given either section."""
        flat = self.flat
        return [terminal for terminal in flat if (terminal in one_section) != (flat[0] in one_section)]

    def is_true_split(self, section: list[int]) -> bool:
        """A section that holds one bay and nothing else is a line, generator, load or shunt event."""
        rest = [terminal for terminal in self.flat if terminal not in section]
        return bool(section) and section not in self.terminals and rest not in self.terminals


def bay_labels(network: Network, bus: int) -> dict[str, set[int]]:
    """What a split's name may list, in canonical order, with the terminals of each."""
    labels: dict[str, set[int]] = {}
    for terminals in Bays.at(network, bus).terminals:
        port, row = network.element_of(terminals[0])
        if port <= Port.TO:
            label = f"{network.buses.number[network.far_bus(row, bus)]}#{network.circuit_ids[row]}"
        else:
            label = f"gen#{network.unit_ids[row]}" if port == Port.GENERATOR else port.name.lower()
        labels[label] = set(terminals)
        if len(terminals) > 1:  # only real breakers can part a bus's loads, or its shunts
            labels |= {f"{label}#{k}": {terminal} for k, terminal in enumerate(terminals, 1)}
    return labels


def named_bays(network: Network, bus: int, names: list[str]) -> list[set[int]]:
    """The terminals of each name; `#1` may be left out."""
    labels = {label.lower(): terminals for label, terminals in bay_labels(network, bus).items()}
    found = [labels.get(name.lower()) or labels.get(f"{name.lower()}#1", set()) for name in names]
    if set() in found:
        cause = f"bus {network.buses.number[bus]} has no {names[found.index(set())]!r}"
        raise InputError(cause, f"Choose among: {', '.join(labels)}.")
    return found
