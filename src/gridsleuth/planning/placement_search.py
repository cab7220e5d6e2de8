"""Choosing sites by the surrogate: greedy selection, then swaps."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gridsleuth.model.arrays import Ints
from gridsleuth.model.network import Network
from gridsleuth.physics.probes import VA
from gridsleuth.planning.placement_surrogate import Selection, Surrogate

# Effort is counted in pairs times sites tried, never in seconds, so that the answer does not depend on the machine.
STEP_EFFORT = 2_000_000
RESTART_EFFORT = 100_000_000
LEAST_BREADTH, MOST_STARTS, MOST_ROUNDS = 12, 6, 5
SURVEY_GROWTH = 6  # every site is tried again once the PMUs have grown this many times
REDRAW_GROWTH = 1.3  # and the confusable pairs are found again
WORTH_A_SWAP = 1e-5

Chosen = dict[int, Ints]  # channels by site


@dataclass(eq=False)
class SiteSearch:
    network: Network
    surrogate: Surrogate
    price: Mapping[int, float]
    installed: list[int]
    funds: float
    most_currents: int | None
    report: Callable[[int], None]  # hears of each site placed, and of each reconsidered for the first time
    gains: dict[int, float] = field(default_factory=dict)  # as last seen

    def __post_init__(self) -> None:
        probes, usable = self.surrogate.model.probes, self.surrogate.model.features.valid
        self._phasors: dict[int, dict[int, list[int]]] = {bus: {-1: []} for bus in self.price}
        for k in np.flatnonzero(usable).tolist():
            terminal = int(probes.terminal[k]) if probes.quantity[k] > VA else -1
            self._phasors[int(probes.pmu[k])].setdefault(terminal, []).append(k)

    def run(self, count: int) -> Chosen:
        base, chosen = self._selection({}), Chosen()
        for bus in self.installed:
            chosen[bus] = self._offer(base, bus)[1]
            base = base.adding(chosen[bus])
        base = self._selection(chosen)
        if len(chosen) == count:
            return chosen
        one_run = 3 * (count - len(chosen)) * len(self.price) * max(len(base.squares), 5000)
        starts = int(np.clip(RESTART_EFFORT // one_run, 1, MOST_STARTS))
        self._best(base, sites := self._open(chosen))
        firsts, gains, results = sorted(sites, key=self._rank)[:starts], dict(self.gains), []
        for first in firsts:
            self.gains, channels = dict(gains), self._offer(base, first)[1]
            results.append(
                self._swapped(self._greedy(base.adding(channels), chosen | {first: channels}, count))
            )
        return max(results, key=lambda result: round(result[0], 6))[1] if results else chosen

    def in_order(self, chosen: Chosen) -> tuple[float, list[tuple[int, float]]]:
        """The merit with no PMU, and after each: the existing ones, then each time the one that adds most."""
        selection, left, order = self._selection({}), dict(chosen), list[int]()
        gains, merits, rises = dict.fromkeys(left, np.inf), [selection.full_merit], list[float]()
        while left:
            sites = self.installed[len(order) :][:1] or sorted(left, key=lambda bus: -gains[bus])
            sites = sites[: self._breadth(selection)] if len(order) > len(self.installed) else sites
            gains |= {bus: selection.merit_with(left[bus]) - selection.merit for bus in sites}
            order.append(best := max(sites, key=gains.__getitem__))
            selection, rises = selection.adding(left.pop(best)), [*rises, gains[best]]
            if len(order) > REDRAW_GROWTH * (len(merits) - 1) or not left:
                # What the followed pairs missed since all were last counted is shared among these steps.
                selection = Selection(self.surrogate, selection.channels)
                missed, sizes = selection.full_merit - merits[-1] - sum(rises), np.abs(rises) + 1e-12
                merits += (merits[-1] + np.cumsum(rises + missed * sizes / sizes.sum())).tolist()
                rises = []
        return merits[0], list(zip(order, merits[1:], strict=True))

    def _selection(self, chosen: Chosen) -> Selection:
        return Selection(self.surrogate, np.concatenate([np.empty(0, np.int64), *chosen.values()]))

    def _breadth(self, selection: Selection) -> int:
        if self.surrogate.neighbours is None:
            return len(self.price)
        return max(STEP_EFFORT // max(len(selection.squares), 1), LEAST_BREADTH)

    def _open(self, chosen: Iterable[int]) -> list[int]:
        taken = set(chosen)
        left = self.funds - sum(self.price[bus] for bus in taken) * (1 - 1e-12)
        return [bus for bus, cost in self.price.items() if bus not in taken and cost <= left]

    def _rank(self, bus: int) -> tuple[float, float]:
        gain = round(self.gains.get(bus, 1.0), 9)
        return -max(gain, 0) / max(self.price[bus], 1e-12), -gain

    def _offer(self, selection: Selection, bus: int) -> tuple[float, Ints]:
        """Where a PMU cannot take every current, they too are chosen one by one."""
        taken, *currents = self._phasors[bus].values()
        if self.most_currents is None or self.most_currents >= len(currents):
            taken = [k for phasor in (taken, *currents) for k in phasor]
        else:
            for _ in range(self.most_currents):
                merits = [selection.merit_with(np.array(taken + current)) for current in currents]
                taken = taken + currents.pop(int(np.argmax(merits)))
        return selection.merit_with(np.array(taken)), np.array(taken)

    def _best(self, selection: Selection, sites: Iterable[int]) -> Chosen:
        offers = {bus: self._offer(selection, bus) for bus in sites}
        self.gains |= {bus: merit - selection.merit for bus, (merit, _) in offers.items()}
        return {bus: channels for bus, (_, channels) in offers.items()}

    def _greedy(self, selection: Selection, chosen: Chosen, count: int) -> Chosen:
        """Gains mostly fall as PMUs are added, so only the sites that last looked best are tried again."""
        surveyed = redrawn = len(chosen) - 1
        while len(chosen) < count and (sites := self._open(chosen)):
            if len(chosen) > REDRAW_GROWTH * redrawn:
                selection, redrawn = self._selection(chosen), len(chosen)
            breadth, offers = self._breadth(selection), Chosen()
            if len(chosen) >= SURVEY_GROWTH * surveyed:
                breadth, surveyed = len(sites), len(chosen)
            while (best := (ranked := sorted(sites, key=self._rank))[0]) not in offers:
                offers |= self._best(selection, [bus for bus in ranked if bus not in offers][:breadth])
            selection, chosen[best] = selection.adding(offers[best]), offers[best]
            self.report(len(chosen))
        return chosen

    def _swapped(self, chosen: Chosen) -> tuple[float, Chosen]:
        """Each new site in turn gives way to a better one. A round stands only if all pairs confirm it."""
        selection = self._selection(chosen)
        for turn in range(MOST_ROUNDS if self.surrogate.neighbours is None else 2):
            trial, changed = dict(chosen), selection
            for done, bus in enumerate([bus for bus in chosen if bus not in self.installed], 1):
                others = {site: channels for site, channels in trial.items() if site != bus}
                without = changed.removing(trial[bus])
                offers = self._best(without, self._substitutes(bus, others, self._breadth(changed)))
                best = max(offers, key=lambda site: round(self.gains[site], 9))
                if without.merit + self.gains[best] > changed.merit + WORTH_A_SWAP:
                    changed, trial = without.adding(offers[best]), others | {best: offers[best]}
                self.report(len(chosen) + done if turn == 0 else 2 * len(chosen))
            if changed is selection or (changed := self._selection(trial)).full_merit <= selection.full_merit:
                break
            selection, chosen = changed, trial
        return selection.full_merit, chosen

    def _substitutes(self, bus: int, others: Chosen, breadth: int) -> list[int]:
        """The site, its neighbours and the most promising others. With no budget, none may cost more than it."""
        network, index = self.network, self.network.bus_index(bus)
        dearest = self.price[bus] if self.funds == np.inf else np.inf
        sites = {site for site in self._open(others) if self.price[site] <= dearest}
        near = [int(network.buses.number[network.far_bus(k, index)]) for k in network.branches_at(index)]
        promising = sorted(sites, key=lambda site: (-round(self.gains.get(site, 1.0), 9), site))[:breadth]
        return list(dict.fromkeys([bus, *(site for site in near if site in sites), *promising]))
