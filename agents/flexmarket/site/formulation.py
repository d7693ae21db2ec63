"""Build a site's MILP from its devices, its grid connection and the aggregator's signal.

docs/model.md maps each variable and constraint to the paper's equations.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flexmarket.base import Array
from flexmarket.devices.battery.storage import Storage
from flexmarket.devices.device import Detail, Device, DeviceModel, HomeModel
from flexmarket.devices.pv import Panels
from flexmarket.optimisation.program import Expression, Mask, Program, Solution
from flexmarket.site.home import Site
from flexmarket.site.schedule import Schedule, replayed
from flexmarket.site.signal import Signal

_FIRST_CHORD_KWH = 1e-3
_AGREE_KWH = _AGREE_EUR = 1e-6


@dataclass(frozen=True)
class SiteModel:
    """A site's expressions in a program: net load and cost per period, and each device's model."""

    site: Site
    net_kwh: Expression
    cost_eur: Expression
    min_net_kwh: Array
    max_net_kwh: Array
    devices: Mapping[str, DeviceModel]
    unrepaired: Sequence[Expression]
    """The integer variables of the devices that cannot repair fractional values."""

    def schedule(self, solution: Solution) -> Schedule | None:
        """Replay a solution's setpoints through the physics, and return the resulting schedule.

        Returns None if the solution is empty, breaks a physical limit, or has a fractional integer
        variable in a device that cannot repair it.
        """
        if solution.values is None or not all(map(solution.is_whole, self.unrepaired)):
            return None
        setpoints = {name: each.setpoints(solution) for name, each in self.devices.items()}
        return replayed(self.site, setpoints)

    def agrees(self, solution: Solution, schedule: Schedule) -> bool:
        """Return whether the replayed schedule has the solution's net load, at no higher cost."""
        scale = schedule.rounding_scale
        noise_eur = _AGREE_EUR * scale * self.site.money_unit_eur
        return bool(
            np.abs(schedule.net_kwh - solution.value(self.net_kwh)).max() <= _AGREE_KWH * scale
            and schedule.cost_eur <= solution.value(self.cost_eur).sum() + noise_eur
        )

    def finer(self, detail: Detail, solution: Solution) -> Detail | None:
        """Return the next, more exact level of detail, or None if `detail` is already exact.

        First the periods in which `solution` wastes energy get all their binaries, then merged cost
        segments are split, and last every period gets all its binaries.
        """
        wasteful: Mask = np.zeros_like(detail.exact)
        for device in self.devices.values():
            wasteful |= device.wastes(solution) if device.wastes else False
        if (wasteful & ~detail.exact).any():
            return Detail(detail.exact | wasteful, detail.spread_eur_kwh)
        if detail.spread_eur_kwh < np.inf:
            return Detail(detail.exact)
        return None if detail.exact.all() else Detail(np.ones_like(detail.exact))


def paying_spread_eur_kwh(site: Site, signal: Signal) -> float:
    """Guess a cost above which no ageing segment pays, from the energy on offer at each price.

    Returns inf, which says nothing, unless the signal has only prices and the site has only a
    battery and PV.
    """
    others = [device for device in site.devices if not isinstance(device, Panels)]
    if not (signal.is_price_only and len(others) == 1 and isinstance(others[0], Storage)):
        return np.inf
    prices_eur_kwh = np.array([site.buy_eur_kwh, site.sell_eur_kwh]) + signal.lambda_eur_kwh
    return others[0].idle_segment_eur_kwh(*prices_eur_kwh)


def add_site(program: Program, site: Site, detail: Detail, elastic: bool = False) -> SiteModel:
    """Add a site's variables and constraints to `program`, and its cost to the objective.

    If `elastic`, devices may go short, and the cost is their weighted shortfall alone.
    """
    models, unrepaired = {}, []
    for each in site.devices:
        known = len(program.integers)
        models[each.name] = _add_device(program.part(each.name), each, detail, elastic)
        unrepaired += [] if each.repairs_fractions else program.integers[known:]
    devices = models.values()
    most_bought_kwh = _total(site, (d.max_net_kwh for d in devices)).clip(0, site.import_kwh)
    most_sold_kwh = (-_total(site, (d.min_net_kwh for d in devices))).clip(0, site.export_kwh)
    bought = program.variables("bought", site.periods, upper=most_bought_kwh)
    sold = program.variables("sold", site.periods, upper=most_sold_kwh)
    for each in site.coupled:
        known, home = len(program.integers), HomeModel(site.load_kwh, models, sold, most_sold_kwh)
        models[each.name] = each.add_rules(program.part(each.name), detail, models[each.name], home)
        unrepaired += [] if each.repairs_fractions else program.integers[known:]
    bill_eur = bought * site.buy_eur_kwh - sold * site.sell_eur_kwh
    if site.peak is not None:
        per_hour = 1 / site.period_hours
        most_kw = float(most_bought_kwh.max()) * per_hour
        bill_eur += site.peak.add_to(program.part("peak"), bought * per_hour, most_kw)
    cost_eur = bill_eur * float(not elastic) + sum(device.cost_eur for device in devices)
    limits_kwh = -most_sold_kwh, most_bought_kwh
    model = SiteModel(site, bought - sold, cost_eur, *limits_kwh, models, unrepaired)

    program.equal("balance", model.net_kwh, _demand(site, devices))
    _keep_to_cap(program, model)
    _buy_or_sell(program, model, bought, sold)
    _flow_covers(program, model, bought, sold)
    program.minimise(cost_eur)
    return model


def _add_device(program: Program, device: Device, detail: Detail, elastic: bool) -> DeviceModel:
    """Add a device's model. An uncontrolled device enters as a fixed load with a fixed cost."""
    if not device.uncontrolled:
        add = device.add_elastic if elastic else device.add_to
        return add(program.checked() if device.source else program, detail)
    setpoints = device.resting()
    run = device.replay(setpoints)
    net_kwh, cost_eur = run.net_kwh, np.zeros(device.periods) + run.energy_eur + run.ageing_eur
    return DeviceModel(
        Expression.of(net_kwh), net_kwh, net_kwh, lambda _: setpoints, Expression.of(cost_eur)
    )


def _total(site: Site, energies_kwh: Iterable[Array | float]) -> Array:
    """Return the household load plus the sum of `energies_kwh`, in each period."""
    return np.asarray(sum(energies_kwh, site.load_kwh))


def _demand(site: Site, devices: Iterable[DeviceModel]) -> Expression:
    """Return the expression for the household load plus the net load of `devices`."""
    return sum((device.net_kwh for device in devices), Expression.of(site.load_kwh))


def _keep_to_cap(program: Program, model: SiteModel) -> None:
    """Add the DSO's cap: net load − the net load of exempt devices ≤ `Site.cap_kwh`."""
    site = model.site
    if site.cap is None or not (capped := site.cap.on_load).any():
        return
    exempt = (model.devices[d.name].net_kwh for d in site.devices if not d.is_capped)
    counted = model.net_kwh - sum(exempt, Expression.of(np.zeros(site.periods)))
    program.during(capped).at_most("load_cap", counted[capped], site.cap_kwh[capped])


def _buy_or_sell(program: Program, model: SiteModel, bought: Expression, sold: Expression) -> None:
    """Forbid buying and selling in the same period, with the paper's binary δ^buy.

    Only periods whose sell price exceeds the buy price need the binary. They also get a cut:
    purchases beyond the minimum load must go into a device. Without that cut, the LP relaxation
    would profit from buying and selling at once.
    """
    site, devices = model.site, model.devices.values()
    tempting = site.sell_eur_kwh > site.buy_eur_kwh
    if not tempting.any():
        return
    program = program.during(tempting)
    buys = program.binaries("buys", int(tempting.sum()))
    program.at_most("import_limit", bought[tempting], buys * model.max_net_kwh[tempting])
    program.at_most("export_limit", sold[tempting], (buys - 1.0) * model.min_net_kwh[tempting])
    resting_kwh = _total(site, (d.min_net_kwh for d in devices if d.taken_kwh is None))
    taken = (d.net_kwh - d.min_net_kwh if d.taken_kwh is None else d.taken_kwh for d in devices)
    used = sum((each[tempting] for each in taken), buys * resting_kwh[tempting])
    program.at_most("cut_bought_is_used", bought[tempting], used)


def _flow_covers(program: Program, model: SiteModel, bought: Expression, sold: Expression) -> None:
    """Add flow cover cuts: a switched-on device's energy beyond the home's need is bought or sold.

    The cuts remove no feasible schedule. They stop the LP relaxation from serving a small load with
    a fractional binary at full-power efficiency, which saves most of the branching.
    """
    for name, device in model.devices.items():
        others = [other for other in model.devices.values() if other is not device]
        least_kwh = _total(model.site, (other.min_net_kwh for other in others))
        for k, switch in enumerate(device.taking, start=1):
            program.at_most(
                f"{name}_cut_taking{k}", switch.energy_kwh + switch.on * least_kwh, bought
            )
        for k, switch in enumerate(device.giving, start=1):
            beyond = sold + _demand(model.site, others) - least_kwh
            program.at_most(
                f"{name}_cut_giving{k}", switch.energy_kwh - switch.on * least_kwh, beyond
            )


def add_signal(
    program: Program, model: SiteModel, signal: Signal, breach_eur_kwh: float | None
) -> None:
    """Add a signal's price term λ·net, its proximal term and its limits on net load.

    Args:
        program: The program that holds `model`.
        model: The site's model.
        signal: The aggregator's signal.
        breach_eur_kwh: The penalty for each kWh beyond a limit, or None to make the limits hard.
    """
    program.minimise(model.net_kwh * signal.lambda_eur_kwh)
    _proximal_term(program, model, signal)
    for name, sign, limit_kwh in ("max", 1, signal.max_net_kwh), ("min", -1, signal.min_net_kwh):
        limited = np.isfinite(limit_kwh)
        own, excess = program.during(limited), (model.net_kwh[limited] - limit_kwh[limited]) * sign
        if breach_eur_kwh is not None:
            breach = own.variables(f"{name}_net_breach", len(excess))
            own.minimise(breach * breach_eur_kwh)
            excess -= breach
        own.at_most(f"{name}_net", excess, 0.0)


def _proximal_term(program: Program, model: SiteModel, signal: Signal) -> None:
    """Add the cost weight/2·(net − centre)², approximated by linear pieces that double in width."""
    weighted = signal.weight_eur_kwh2 > 0
    if not weighted.any():
        return
    weights, centre_kwh = signal.weight_eur_kwh2[weighted], signal.centre_kwh[weighted]
    reach_kwh = np.maximum(
        model.max_net_kwh[weighted] - centre_kwh, centre_kwh - model.min_net_kwh[weighted]
    )
    chords = int(np.log2(reach_kwh.max() / _FIRST_CHORD_KWH + 1)) + 1
    knots_kwh = _FIRST_CHORD_KWH * (2.0 ** np.arange(chords + 1) - 1)
    widths_kwh = np.tile(np.diff(knots_kwh), len(weights))
    slopes_eur_kwh = np.outer(weights, (knots_kwh[:-1] + knots_kwh[1:]) / 2).ravel()

    above = program.variables("chord_above", len(widths_kwh), upper=widths_kwh)
    below = program.variables("chord_below", len(widths_kwh), upper=widths_kwh)
    distance = (above - below).sum(groups=len(weights))
    program.during(weighted).equal("distance", model.net_kwh[weighted] - centre_kwh, distance)
    program.minimise((above + below) * slopes_eur_kwh)
