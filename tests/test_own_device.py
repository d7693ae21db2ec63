"""The device of the docs, from a user's own file, and a home's model as users can read it."""

import re
import shutil
import sys
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pulp
import pytest
from typer.testing import CliRunner

import flexmarket
from flexmarket.cli.app import app
from flexmarket.optimisation.cbc import executable
from flexmarket.optimisation.solver import SolverSettings
from flexmarket.site.planner import plan
from flexmarket.site.relaxation import Relaxation
from flexmarket.site.signal import Signal
from markets import buyer, run, scenario, window
from outcomes import assert_orders_met

DOCS = Path(__file__).resolve().parents[1] / "docs"
BOILER = {"devices": [f"{DOCS / 'examples/boiler.py'}:Boiler"], "boiler": {"tank_kwh": 5}}
ONLY_BOILERS = BOILER | {"battery__capacity_kwh": 0, "profiles__synthetic": 3}


@pytest.mark.parametrize(
    "changes",
    [
        {"solver__name": "cbc"},
        {"solver__workers": 1},
        {"algorithm__name": "central", "solver__workers": 1},
        {"rolling__every_periods": 5, "horizon__days": 2},
    ],
)
def test_boilers_deliver_and_carry_their_heat_over(changes):
    _, result = run(buyer("dso", window(1, "10:00", "11:00", "down")), **ONLY_BOILERS, **changes)
    assert_orders_met(result)
    assert result.summary["trades"][0]["delivered_kwh"] >= 1 - 1e-3
    for _, day in result.schedules.groupby("site"):
        heat_kwh = np.cumsum(day["boiler_kwh"] - 0.4).to_numpy()
        assert day["boiler_heat_kwh"].to_numpy() == pytest.approx(heat_kwh, abs=1e-6)
        assert -1e-5 <= heat_kwh.min() < heat_kwh.max() <= 5 + 1e-5
        balance_kwh = day["load_kwh"] + day["boiler_kwh"] - day["pv_kwh"]
        assert day["net_kwh"].to_numpy() == pytest.approx(balance_kwh, abs=1e-6)


def test_the_sites_file_varies_it_and_a_stored_result_draws_it_without_its_file(tmp_path):
    (tmp_path / "sites.csv").write_text("site,boiler.power_kw\nhome_001,0\n")
    source = shutil.copy(DOCS / "examples/boiler.py", tmp_path)
    settings = {"devices": [f"{source}:Boiler"], "sites__file": str(tmp_path / "sites.csv")}
    run(**ONLY_BOILERS | settings)[1].save(tmp_path / "out")
    Path(source).unlink()
    result = flexmarket.read_result(tmp_path / "out")
    used_kwh = result.schedules.groupby("site")["boiler_kwh"].sum()
    assert used_kwh.tolist() == pytest.approx([9.6, 0, 9.6])
    for site, has_panel in (("home_000", True), ("home_001", False)):
        labels = [axes.get_ylabel() for axes in result.plot_home(site).axes]
        assert ("Boiler (kWh)" in labels) == has_panel


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("def replay", "def reply", "with add_to and replay"),
        ('name = "boiler"', 'name = "market"', "taken by another table"),
        ('{"boiler_kwh": 0.0', '{"soc_kwh": 0.0', "belongs to the built-in battery"),
        ("Table = BoilerTable", "Table = dict", "should be a subclass of Settings"),
        ("Field(0.4, ge=0)", "Field(default_factory=lambda: 1 / 0)", r"line \d+: ZeroDivision"),
        ("import numpy", "import nompy", r"boiler\.py, line \d+: ModuleNotFoundError"),
    ],
)
def test_a_faulty_device_is_named(tmp_path, old, new, cause):
    (source := tmp_path / "boiler.py").write_text(
        (DOCS / "examples/boiler.py").read_text().replace(old, new)
    )
    with pytest.raises(flexmarket.InputError, match=cause):
        scenario(devices=[f"{source}:Boiler"], boiler={})


def edited(folder, example, *changes):
    """Write a copy of an example with each (old, new) replaced, and return its path."""
    text = (DOCS / "examples" / example).read_text()
    for old, new in changes:
        assert text.count(old) == 1
        text = text.replace(old, new)
    (path := folder / example).write_text(text)
    return path


def pumps(source=DOCS / "examples/pool_pump.py"):
    homes = {"battery__capacity_kwh": 0, "profiles__synthetic": 3}
    return homes | {"devices": [f"{source}:PoolPump"], "pool_pump": {}}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"solver__name": "cbc"},
        {"algorithm__name": "central", "solver__workers": 1},
        {"rolling__every_periods": 7, "horizon__days": 2, "rolling__lookahead_hours": 3},
    ],
)
def test_pumps_deliver_in_whole_runs_and_keep_their_daily_hours(changes):
    _, result = run(buyer("dso", window(1.5, "20:00", "21:00", "down")), **pumps(), **changes)
    assert_orders_met(result)
    assert result.summary["trades"][0]["delivered_kwh"] >= 1.5 - 1e-3
    assert result.summary["warnings"] == []
    for _, home in result.schedules.groupby("site"):
        used_kwh = home["pool_pump_kwh"]
        assert set(used_kwh) == {0, 1}
        assert used_kwh.groupby(home["timestamp"].dt.date).sum().min() >= 6
        runs = [(kwh, len(list(periods))) for kwh, periods in groupby(used_kwh)]
        assert min(length for kwh, length in runs[:-1] if kwh) >= 2


def test_a_pump_whose_replay_never_objects_still_gets_whole_plans(tmp_path):
    trusting = ("class PoolPumpTable", "check_at_most = lambda *_: None\nclass PoolPumpTable")
    source = edited(tmp_path, "pool_pump.py", trusting, (".round() *", " *"))
    site, solver = scenario(**pumps(source)).sites[0], SolverSettings(name="highs")
    relaxation, dice = Relaxation(site, solver), np.random.default_rng(0)
    for _ in range(6):
        exact = replace(Signal.none(site.periods), lambda_eur_kwh=dice.normal(0, 0.03, 24))
        best_eur = exact.priced_eur(plan(site, exact, solver).schedule)
        rough = replace(exact, max_nodes=0)
        for answer in (
            relaxation.answer(rough),
            plan(site, rough, solver),
            plan(site, replace(exact, max_nodes=1), solver),
        ):
            used_kwh = answer.schedule.columns["pool_pump_kwh"]
            assert used_kwh == pytest.approx(used_kwh.round(), abs=1e-6)
            assert answer.bound_eur - 1e-6 <= best_eur <= exact.priced_eur(answer.schedule) + 1e-6


def test_timestamps_keep_their_zone_across_a_clock_change(tmp_path):
    spy = ("        day = np.array(", "        cls.seen = home.timestamps\n        day = np.array(")
    day = {"horizon__date": "2024-10-27", "horizon__timezone": "Europe/Madrid"}
    case = scenario(**pumps(edited(tmp_path, "pool_pump.py", spy)), **day)
    seen = case.sites[0].device("pool_pump").seen
    assert [stamp.hour for stamp in seen[:5]] == [0, 1, 2, 2, 3]
    assert np.diff([stamp.timestamp() for stamp in seen]).tolist() == [3600] * 24


def test_a_released_plugin_that_overrides_every_hook_gives_its_released_result():
    source = Path(__file__).parent / "released/every_hook.py"
    case, result = run(
        buyer("dso", window(1, "10:00", "11:00", "down")),
        devices=[f"{source}:Tank"],
        tank={},
        battery__capacity_kwh=0,
        profiles__synthetic=3,
        sites__uncontrolled_share=0.3,
        rolling__every_periods=12,
        rolling__load_error=0.05,
    )
    summary = result.summary
    assert summary["baseline_cost_eur"] == pytest.approx(6.502697281, abs=1e-6)
    assert summary["flexibility_cost_eur"] == pytest.approx(0.000121506, abs=1e-6)
    assert summary["warnings"][1] == "The tank of home_001 took 10.3 kWh."
    assert len(sys.modules[type(case.sites[0].device("tank")).__module__].CALLED) == 12


def hook(signature, body):
    """Return the change that adds a method to the boiler."""
    head = "    @classmethod\n" * ("cls" in signature)
    return "    def after(", f"{head}    def {signature}:\n        {body}\n\n    def after("


RUN = "DeviceRun(heating_kwh, {"
#: The change to the boiler, the text of the line that is named, and a part of the message.
FAULTS = [
    (("upper=rated_kwh)", "upper=rated_kwh / 0)"), "/ 0", "add_to: ZeroDivisionError"),
    (("upper=rated_kwh)", "upper=np.nan)"), "upper=np.nan", "holds NaN"),
    (
        ("heat - heat.previous(self.heat_kwh), heating", "heat.sum(), np.ones(3)"),
        "sum()",
        "lengths",
    ),
    (("return DeviceModel(", "DeviceModel("), "def add_to", "DeviceModel, not NoneType"),
    (("heating, 0.0,", "heating.sum(), 0.0,"), "def add_to", "net_kwh should have"),
    (("best.value(heating)", "best.values(heating)"), "best.values", "add_to: TypeError"),
    (('{"boiler_kwh": best.value(heating)}', "best.value(heating)"), "def add_to", "Mapping"),
    (("upper=rated_kwh)", "upper=0.1)"), "def add_to", "meets its constraints"),
    (('setpoints["boiler_kwh"]', 'setpoints["boiler"]'), '["boiler"]', "replay: KeyError"),
    ((', "boiler_heat_kwh": heat_kwh}', "}"), "def replay", "lack 'boiler_heat_kwh'"),
    ((RUN, "DeviceRun(heating_kwh * np.nan, {"), "def replay", "should be finite"),
    ((RUN, "DeviceRun(heating_kwh[1:], {"), "def replay", "net_kwh should have"),
    ((RUN, "DeviceRun(heating_kwh * 0.5, {"), "def replay", "off add_to's"),
    ((RUN, "DeviceRun(heating_kwh * 2, {"), "def replay", "off add_to's"),
    (("heating)}\n", "heating)}, heating * 0.02\n"), "def replay", "less than the cost_eur"),
    (("(-heat_kwh, 0,", "(-heat_kwh, -1,"), "def replay", "rejects a plan that add_to allows"),
    (('["boiler_heat_kwh"][-1]', '["heat"][-1]'), '["heat"]', "after: KeyError"),
    (("super().after(run),", "self,"), "def after", "periods left"),
    (hook("of_home(cls, settings, home)", "home.pool"), "home.pool", "of_home: AttributeError"),
    (hook("forecast(self, errors)", "pass"), "def forecast", "should be a Device"),
    (hook("follow(self, planned)", "return 1"), "def follow", "should be a Mapping"),
    (hook("warnings(self, site, done)", "yield done and 1 / 0 or ''"), "1 / 0", "ZeroDivision"),
    (hook("warnings(self, site, done)", "return 'odd'"), "def warnings", "one string for each"),
]


def exits_naming(command, source, line, cause, *settings):
    (file := source.with_name("scenario.toml")).write_text(
        """devices = ["boiler.py:Boiler"]
        horizon = {date = 2024-06-01, timezone = "Europe/Madrid"}
        profiles.synthetic = 1
        prices = {buy_eur_kwh = 0.2, sell_eur_kwh = 0.05}
        battery.capacity_kwh = 0
        solver = {name = "highs", workers = 0}
        boiler = {}
        rolling = {every_periods = 12, load_error = 0.01}"""
    )
    more = ["--broker", "memory", "--out", str(source.with_name("out"))] * (command == "run")
    done = CliRunner().invoke(app, [command, str(file), *more, *(f"--set={s}" for s in settings)])
    assert done.exit_code == 2, done.output or done.exception
    number = next(n for n, text in enumerate(source.read_text().split("\n"), 1) if line in text)
    said = " ".join(done.output.split())
    assert f"boiler.py, line {number}: device 'boiler'" in said
    assert cause in said


@pytest.mark.parametrize("command", ["check", "run"])
@pytest.mark.parametrize(("change", "line", "cause"), FAULTS, ids=[each[2] for each in FAULTS])
def test_a_fault_in_any_hook_exits_with_2_and_its_line(tmp_path, command, change, line, cause):
    exits_naming(command, edited(tmp_path, "boiler.py", change), line, cause)


def test_so_does_a_fault_in_a_solver_process_a_description_or_an_own_rule(tmp_path):
    change, line, cause = FAULTS[0]
    exits_naming("run", edited(tmp_path, "boiler.py", change), line, cause, "solver.workers=1")
    source = edited(tmp_path, "boiler.py", hook("describe(cls, devices)", "return 3"))
    exits_naming("check", source, "@classmethod", "should be a str")
    source = edited(tmp_path, "boiler.py", hook("resting(self)", "return self.rule"))
    exits_naming("check", source, "self.rule", "resting: Attr", "sites.uncontrolled_share=1")


def test_a_field_that_central_cannot_send_is_the_devices_fault(tmp_path):
    field = ("    heat_kwh: float = 0.0", "    heat_kwh: float = 0.0\n    raw: object = object()")
    with pytest.raises(flexmarket.InputError, match="device 'boiler', its fields"):
        run(
            buyer("dso", window(1, "10:00", "11:00", "down")),
            **ONLY_BOILERS | {"devices": [f"{edited(tmp_path, 'boiler.py', field)}:Boiler"]},
            algorithm__name="central",
        )


def test_a_tie_break_that_only_the_model_has_costs_the_proof_but_is_not_refused(tmp_path):
    source = edited(tmp_path, "boiler.py", ("heating)}\n", "heating)}, heating * 1e-4\n"))
    settings = ONLY_BOILERS | {"devices": [f"{source}:Boiler"]}
    _, result = run(buyer("dso", window(1, "10:00", "11:00", "down")), **settings)
    assert result.summary["trades"][0]["delivered_kwh"] >= 1 - 1e-3
    assert result.summary["lower_bound_eur"] is None


def test_a_name_may_be_used_for_several_constraints():
    case = scenario(**pumps(), horizon__days=2)
    names = str(flexmarket.site_problem(case))
    assert "pool_pump_daily_hours_0" in names
    assert "pool_pump_daily_hours_no2_0" in names


def test_the_optimum_of_a_homes_problem_is_its_baseline_cost():
    case, result = run(**BOILER, profiles__synthetic=2)
    problem = flexmarket.site_problem(case, "home_001")
    problem.solve(pulp.COIN_CMD(path=executable(), msg=False))
    baseline_eur = result.schedules.query("site == 'home_001'")["baseline_cost_eur"].sum()
    assert pulp.value(problem.objective) == pytest.approx(baseline_eur, abs=1e-5)
    with pytest.raises(flexmarket.InputError, match="no site 'home_01'; did you mean"):
        flexmarket.site_problem(case, "home_01")


def test_the_docs_explain_every_name_in_an_exported_model(tmp_path):
    out = tmp_path / "home.lp"
    arguments = ["export", "lp", "--out", str(out), "--set", "prices.sell_eur_kwh=0.1"]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    names = {
        re.sub(r"\d+", "", each) for each in re.findall(r"\b([a-z]\w+)_\d+\b", out.read_text())
    }
    page = re.sub(r"\{[a-z]\}", "", (DOCS / "model.md").read_text(encoding="utf-8"))
    assert len(names) > 25
    assert [name for name in sorted(names) if f"`{name}`" not in page] == []
    assert CliRunner().invoke(app, arguments).exit_code == 2
