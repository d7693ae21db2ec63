"""`flexmarket regimes`: one grid under four regimes, or five with a peak charge."""

from typing import Annotated

import typer

from flexmarket.cli import options
from flexmarket.cli.terminal import note, say

#: The name and the format of each row of the regimes' table. The shortfalls follow.
_MEASURES = {
    "violated_periods": ("violated periods", ","),
    "overload_kwh": ("above the loading limit (kWh)", ",.1f"),
    "voltage_violation_pu_h": ("outside the voltage band (pu h)", ".4f"),
    "capped_periods": ("capped periods", ","),
    "max_loading_percent": ("highest loading (%)", ".1f"),
    "min_voltage_pu": ("lowest voltage (pu)", ".4f"),
    "max_voltage_pu": ("highest voltage (pu)", ".4f"),
    "peak_load_kw": ("peak load (kW)", "z,.1f"),
    "peak_feed_in_kw": ("peak feed-in (kW)", "z,.1f"),
    "curtailed_kwh": ("curtailed PV (kWh)", "z,.1f"),
    "household_cost_eur": ("households' cost (EUR)", "z,.2f"),
    "dso_cost_eur": ("DSO's cost (EUR)", "z,.2f"),
}


def regimes(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO", help=f"{options.SCENARIO_HELP} It needs a grid and a DSO."
        ),
    ],
    cap_kw: Annotated[
        float,
        typer.Option(metavar="KW", min=0, help="Each home's cap while the grid is congested."),
    ] = 4.2,
    peak_eur_kw_month: Annotated[
        float | None,
        typer.Option(metavar="EUR", help="Add a regime with this charge on a home's monthly peak."),
    ] = None,
    peak_so_far_kw: Annotated[
        float,
        typer.Option(metavar="KW", help="In that regime, the peak that is billed anyway."),
    ] = 0.0,
    out: options.Out = None,
    solver: options.Solver = None,
    broker: options.Broker = "auto",
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare a grid uncontrolled, under prices alone, under a fixed cap and with a market."""
    from flexmarket.cli.progress import watch_run
    from flexmarket.cli.tables import conclude, print_transposed
    from flexmarket.study import regimes as study

    options.check_out(out, overwrite, study.LAYOUT)
    case = options.scenario_of(scenario, changes, solver, seed)
    compared = study.regimes(
        case,
        cap_kw,
        broker,
        watch_run,
        peak_eur_kw_month=peak_eur_kw_month,
        peak_so_far_kw=peak_so_far_kw,
    )
    directory = options.save(compared, out, overwrite)
    note("")
    table = compared.table.set_index("regime")
    shortfalls = {
        column: (f"shortfall of {wording.of} ({wording.unit})", "z,.1f")
        for kind in case.settings.device_tables()
        for column, wording in kind.shortfalls.items()
    }
    peak = {"peak_charge_eur": ("households' peak charges (EUR)", "z,.2f")} if compared.peak else {}
    print_transposed(table, _MEASURES | peak | shortfalls)
    say(f"\nThe cap is {cap_kw:g} kW. The households' cost is net of what the market pays them.")
    if compared.peak:
        say(
            f"The peak charge is EUR {peak_eur_kw_month:g} a month for each kW above "
            f"{peak_so_far_kw:g} kW. The households' cost includes it for whole months, however "
            "short the run."
        )
    conclude(table, directory)
