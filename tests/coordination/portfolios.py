"""Portfolios that answer signals without a broker, and a stand-in for the aggregator."""

import pickle
from dataclasses import dataclass, field

import numpy as np

from flexmarket.coordination.algorithms.coordinate import coordinate
from flexmarket.coordination.problem.limits import CoordinationProblem, Limit
from flexmarket.coordination.problem.pool import ColumnPool, Computation, Round
from flexmarket.coordination.problem.settings import AlgorithmSettings
from flexmarket.site.signal import Plan

PERIODS = 4


@dataclass
class Toy:
    """Moving d kWh in a period costs price·|d| + curve/2·d², up to the cap."""

    price: float
    curve: float
    cap: float
    baseline: np.ndarray = field(default_factory=lambda: np.ones(PERIODS))

    def moved(self, pull, weight=0.0):
        size = np.maximum(np.abs(pull) - self.price, 0) / (self.curve + weight)
        return np.sign(pull) * np.minimum(size, self.cap)

    def cost(self, moved):
        return float(np.sum(self.price * np.abs(moved) + self.curve / 2 * moved**2))

    def answer(self, signal):
        centre = signal.anchor_kwh - signal.residual_kwh - self.baseline
        moved = self.moved(
            signal.weight_eur_kwh2 * centre - signal.lambda_eur_kwh, signal.weight_eur_kwh2
        )
        moved = moved.clip(signal.min_net_kwh - self.baseline, signal.max_net_kwh - self.baseline)
        moved = moved.clip(-self.cap, self.cap)
        cost = self.cost(moved)
        return self.baseline + moved, cost, cost + signal.lambda_eur_kwh @ moved


def toys(count, seed=0, level=1.0):
    draws = np.random.default_rng(seed).uniform([0.01, 0.01, 1], [0.1, 0.05, 4], (count, 3))
    return {f"s{i}": Toy(level * p, level * q, cap) for i, (p, q, cap) in enumerate(draws)}


def toy_optimum(sites, flex_kwh, penalty=None):
    """The cost and the delivery per period, by bisection on the price in each."""
    cost, delivered = 0.0, []
    for wanted in np.abs(flex_kwh):
        low, high = 0.0, 1e7
        for _ in range(80):
            price = (low + high) / 2
            supply = sum(site.moved(price) for site in sites.values())
            short = price / (2 * penalty) if penalty else 0.0
            low, high = (price, high) if supply + short < wanted else (low, price)
        cost += sum(site.cost(site.moved(high)) for site in sites.values())
        delivered.append(sum(site.moved(high) for site in sites.values()))
    return cost, np.array(delivered)


def open_pool(sites, **options):
    return ColumnPool({n: Plan("base", site.baseline, 0.0) for n, site in sites.items()}, **options)


def limit(sites, period, flex_kwh, relief=()):
    target = sum(site.baseline[period] for site in sites.values()) - flex_kwh
    return Limit(frozenset(sites), period, 1 if flex_kwh > 0 else -1, target, relief)


def request(sites, flex_kwh, penalty=1.0, firm=()):
    periods = np.flatnonzero(flex_kwh)
    limits = [limit(sites, t, flex_kwh[t], (k,)) for k, t in enumerate(periods)]
    return CoordinationProblem((*limits, *firm), tuple(abs(flex_kwh[t]) for t in periods), penalty)


def delivered_kwh(sites, outcome):
    return sum(site.baseline - outcome.plans[name].net_kwh for name, site in sites.items())


def drive(
    sites, problem, pool=None, incumbent=None, delay=None, after=None, bounds=True, **settings
):
    """Run a problem; return its outcome, rounds and records.

    `delay(site, round)` says how many rounds late a reply is, and `after(pool, round)` runs
    before each resumption. Each round takes one second.
    """
    pool = pool or open_pool(sites)
    models = {name: each.site for name, each in sites.items() if hasattr(each, "site")}
    steps = coordinate(
        problem,
        pool,
        AlgorithmSettings(**settings),
        incumbent,
        sites=models,
        clock=lambda: pool.rounds,
    )
    rounds, records, post = [], [], {}
    while True:
        try:
            step = next(steps)
        except StopIteration as done:
            return done.value, rounds, records
        if isinstance(step, Computation):
            step.result = pickle.loads(pickle.dumps(step.function))()
            continue
        if not isinstance(step, Round):
            records.append(step.entry)
            continue
        rounds.append(step)
        for name, signal in step.signals.items():
            net, cost, bound = sites[name].answer(signal)
            bound = bound if bounds and step.kind in ("estimate", "probe") else None
            due = step.number + (delay(name, step) if delay else 0)
            reply = name, step.number, Plan(str(step.number), net, cost, bound)
            post.setdefault(due, []).append(reply)
        for reply in post.pop(step.number, []):
            pool.add(*reply)
        if after:
            after(pool, step)
