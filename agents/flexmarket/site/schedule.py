"""Replay setpoints through the physics, without a solver, to get a site's net load and cost."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.device import (
    Columns,
    DeviceRun,
    HomeRun,
    Leeway,
    PhysicsError,
    check_at_most,
)
from flexmarket.site.home import Site


@dataclass(frozen=True)
class Schedule:
    """A site's operation, verified by replay. Each array has one value per period."""

    net_kwh: Array
    """The net load at the meter: energy bought − energy sold."""
    energy_eur: Array
    """The energy bill and any peak charge, plus the devices' own costs other than ageing."""
    ageing_eur: Array
    runs: Mapping[str, DeviceRun]
    """Each device's operation, keyed by the device's name."""
    peak_eur: Array | None = None
    """The part of `energy_eur` that pays for raising the month's peak; None with no such charge."""

    def __getitem__(self, periods: slice) -> "Schedule":
        """Return the part of the schedule that lies in `periods`."""

        def series(of: Schedule | DeviceRun) -> dict[str, Array]:
            names, zeros = ("net_kwh", "energy_eur", "ageing_eur"), np.zeros(len(of.net_kwh))
            return {name: (zeros + vars(of)[name])[periods] for name in names}

        runs = {
            device: DeviceRun(
                **series(run), columns={k: v[periods] for k, v in run.columns.items()}
            )
            for device, run in self.runs.items()
        }
        peak_eur = None if self.peak_eur is None else self.peak_eur[periods]
        return Schedule(**series(self), runs=runs, peak_eur=peak_eur)

    @property
    def cost_eur(self) -> float:
        return float(self.energy_eur.sum() + self.ageing_eur.sum())

    @property
    def rounding_scale(self) -> float:
        """The factor on rounding tolerances: 1 for a home, more where a flow exceeds 10 kWh."""
        flows_kwh = [self.net_kwh, *(run.net_kwh for run in self.runs.values())]
        return max(1.0, float(np.abs(flows_kwh).max()) / 10.0)

    @property
    def columns(self) -> dict[str, Array]:
        """The setpoints and states of all devices, keyed by column name."""
        return {name: v for run in self.runs.values() for name, v in run.columns.items()}

    def is_same_as(self, other: "Schedule") -> bool:
        """Return whether both schedules have the same setpoints and states, to within 1e-9."""
        pairs = ((values, other.columns[name]) for name, values in self.columns.items())
        return all(np.allclose(*pair, rtol=0, atol=1e-9, equal_nan=True) for pair in pairs)


def replay(site: Site, setpoints: Mapping[str, Columns], trim: bool = False) -> Schedule:
    """Simulate the site under `setpoints`, keyed by device. A device without setpoints rests.

    Generation beyond the export limit is curtailed. Raises PhysicsError if a limit is broken.
    With `trim`, a device whose rules involve other devices or the meter first gives way to them, as
    its controller would.
    """
    runs = {d.name: d.replay(setpoints.get(d.name) or d.resting()) for d in site.devices}
    for device in site.coupled if trim else ():
        if not device.uncontrolled:
            runs[device.name] = device.trimmed(runs[device.name], _home(site, runs))
        least_kwh, most_kwh = _leeway(site, runs)
        runs = _curtailed(site, runs, np.zeros(site.periods).clip(least_kwh, most_kwh))
    net_kwh = _home(site, runs).net_kwh
    return shifted(site, runs, np.maximum(-site.export_kwh - net_kwh, 0.0))


def replayed(site: Site, setpoints: Mapping[str, Columns]) -> Schedule | None:
    """Simulate the site under `setpoints` with `trim`, and return None if they break a limit."""
    try:
        return replay(site, setpoints, trim=True)
    except PhysicsError:
        return None


def shifted(site: Site, runs: Mapping[str, DeviceRun], change_kwh: Array) -> Schedule:
    """Combine the devices' runs into a schedule. Raise PhysicsError if a limit is broken.

    Args:
        site: The home.
        runs: Each device's operation, by name.
        change_kwh: A change of net load to make first, as far as more or less curtailment can and
            the devices' rules allow.
    """
    if coupled := site.coupled:
        least_kwh, most_kwh = _leeway(site, runs)
        change_kwh = change_kwh.clip(np.minimum(least_kwh, 0), np.maximum(most_kwh, 0))
    runs = _curtailed(site, runs, change_kwh)
    home = _home(site, runs)
    net_kwh = home.net_kwh
    for device in coupled:
        device.check_rules(runs[device.name], home)
    check_at_most(net_kwh, site.import_kwh, "the net load exceeds the import limit")
    check_at_most(-net_kwh, site.export_kwh, "the net load exceeds the export limit")
    if site.cap is not None:
        exempt_kwh = sum(runs[d.name].net_kwh for d in site.devices if not d.is_capped)
        check_at_most(net_kwh - exempt_kwh, site.cap_kwh, "the devices exceed the cap")
    bill_eur = net_kwh * np.where(net_kwh > 0, site.buy_eur_kwh, site.sell_eur_kwh)
    energy_eur = bill_eur + sum(run.energy_eur for run in runs.values())
    ageing_eur = np.zeros(site.periods) + sum(run.ageing_eur for run in runs.values())
    if site.peak is None:
        return Schedule(net_kwh, energy_eur, ageing_eur, runs)
    peak_eur = site.peak.cost_eur(net_kwh / site.period_hours)
    return Schedule(net_kwh, energy_eur + peak_eur, ageing_eur, runs, peak_eur)


def _home(site: Site, runs: Mapping[str, DeviceRun]) -> HomeRun:
    """Return the devices' runs with the net load at the meter that results from them."""
    return HomeRun(runs, sum((run.net_kwh for run in runs.values()), site.load_kwh))


def _leeway(site: Site, runs: Mapping[str, DeviceRun]) -> Leeway:
    """Return the changes of curtailment that the rules of all coupled devices allow."""
    home, (least_kwh, most_kwh) = _home(site, runs), Leeway()
    for device in site.coupled:
        own = device.leeway(runs[device.name], home)
        least_kwh = np.maximum(least_kwh, own.least_kwh)
        most_kwh = np.minimum(most_kwh, own.most_kwh)
    return Leeway(least_kwh, most_kwh)


def _curtailed(
    site: Site, runs: Mapping[str, DeviceRun], change_kwh: Array
) -> dict[str, DeviceRun]:
    """Return the runs with their net load changed by `change_kwh`, as far as curtailment can.

    An uncontrolled device never generates more than by its own rule, which is all that a plan may
    count on.
    """
    runs = dict(runs)
    for device in site.devices if change_kwh.any() else ():
        before = runs[device.name]
        own_kwh = change_kwh.clip(min=0) if device.uncontrolled else change_kwh
        runs[device.name] = device.shifted(before, own_kwh)
        change_kwh = change_kwh - (runs[device.name].net_kwh - before.net_kwh)
    return runs
