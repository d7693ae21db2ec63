from dataclasses import replace

import numpy as np
import pytest

import oracle
from flexmarket.devices.battery.settings import Battery
from flexmarket.errors import FlexmarketError
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.memory import Memory
from flexmarket.site.planner import plan
from flexmarket.site.signal import Signal
from sites import site_of


@pytest.mark.parametrize("seed", range(8))
def test_a_recalled_answer_is_as_good_as_the_literal_models(seed):
    dice, recalled = np.random.default_rng(seed), 0
    load, pv, price = dice.uniform(0, 2, 5), dice.uniform(0, 2, 5), dice.uniform(-0.1, 0.3, 5)
    site = site_of("home", 1.0, load, pv, price + 0.05, price, Battery())
    way, memory = dice.normal(0, 0.1, 5), Memory(site)
    for level in (0, 2, 1, 1, *dice.uniform(0, 2, 8), 1.5, 1.5):
        signal = replace(Signal.none(5), lambda_eur_kwh=level * way, tolerance_eur=1e-4)
        if (answer := memory.recall(signal)) is None:
            memory.keep(signal, plan(site, signal, SolverSettings(name="highs")))
            continue
        recalled += 1
        value_eur = answer.schedule.cost_eur + level * way @ answer.schedule.net_kwh
        assert value_eur - 1.01e-4 <= answer.bound_eur <= oracle.optimum(site, level * way) + 1e-7
    assert recalled >= 2
    assert memory.recall(replace(signal, lambda_eur_kwh=3 * way)) is None
    assert memory.recall(replace(signal, weight_eur_kwh2=np.ones(5))) is None


def test_a_remembered_bound_above_a_known_plan_is_an_error():
    every, signal = np.ones(3), Signal.none(3)
    site = site_of("home", 1.0, every, 0 * every, 0.2 * every, 0.1 * every, Battery())
    answer, memory = plan(site, signal, SolverSettings(name="highs")), Memory(site)
    memory.keep(signal, replace(answer, bound_eur=answer.bound_eur + 0.001))
    with pytest.raises(FlexmarketError, match=r"EUR 0\.001 less than the proven minimum"):
        memory.recall(signal)
