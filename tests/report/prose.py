"""Holds the numbers in a report's sentences against the result's tables.

A pattern names a number by its words, with # in its place, and is paired with the value that the
tables give. A sentence is held only against the trade or the buyer that it speaks of.
"""

import html
import re
from collections import Counter
from datetime import datetime

import numpy as np
import pandas as pd

STEPS = ["requested_kwh", "offered_kwh", "ordered_kwh", "delivered_kwh"]
NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?"
BUYER = r'(?:DSO|BRP)(?: "[^"]*")?'
REPLAY = "Who said what to whom"


def sections_of(folder):
    """The report's HTML by heading, without its drawings and scripts. The story is under ""."""
    page = (folder / "report.html").read_text("utf-8").split("<main>")[1]
    parts = re.split(r"<h2[^>]*>(.*?)</h2>", re.sub(r"(?s)<(svg|script).*?</\1>", "", page))
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def paragraphs_of(sections):
    markup = " ".join(part for heading, part in sections.items() if heading != REPLAY)
    found = re.findall(r"(?s)<(p|figcaption)\b[^>]*>(.*?)</\1>", markup)
    rest = re.sub(r"(?s)<(p|figcaption|table|dl|summary)\b.*?</\1>", "", markup)
    assert not re.search(r"\d", text_of(rest)), "a number stands where no test looks"
    return [text_of(text) for _, text in found]


def shows(text, value):
    """Whether `text` is `value`, rounded as the report rounds."""
    decimals = len(text.partition(".")[2]) or 3
    return abs(float(text.replace(",", "")) - value) <= 0.51 * 10**-decimals


def volumes_kwh(rows):
    return rows[STEPS].abs().sum().tolist()


def trades_of(result):
    for index, trade in enumerate(result.summary["trades"]):
        yield trade, result.flexibility[result.flexibility["trade"] == index]


def points_of(result):
    if result.congestion.empty:
        return []
    points = [rows for _, rows in result.congestion.groupby(["point", "kind", "side"], sort=False)]
    return sorted(points, key=lambda rows: -rows["price_eur"].sum())


def with_plain_times(text):
    """Write each time as a number hhmm, and each date as a number mmdd, after any year."""
    text = re.sub(r"(\d\d):(\d\d)", r"\1\2", re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\1\2\3", text))

    def plain(match):
        return f"{match[3] or ''}{datetime.strptime(match[2], '%B'):%m}{int(match[1]):02}"

    months = "|".join(f"{datetime(2000, month, 1):%B}" for month in range(1, 13))
    return re.sub(rf"(\d+) ({months})(?: (\d{{4}}))?", plain, text)


def unheld(result, scenario, paragraphs, more=()):
    """Return each sentence with a number that does not follow from the tables, and that number.

    `more` has further pairs of a pattern and its value.
    """
    general, found, told = (
        [*_run(result), *_grid(result), *_severity(result, scenario), *more],
        [],
        0,
    )
    for paragraph in paragraphs:
        own = []
        for sentence in re.split(r"(?<=\.) (?=[A-Z\d])", with_plain_times(paragraph)):
            if " asked for " in sentence and re.search(BUYER, sentence):
                own, told = [*_trade(result, scenario, told)], told + 1
            elif label := re.match(rf"For the ({BUYER})(?: on (\d+) at (\d+))?", sentence):
                own = [*_trade(result, scenario, _labelled(result, *label.groups()))]
            elif name := re.search(rf"(?:zone of|customers of|^The) the? ?({BUYER})", sentence) or (
                re.match(rf"The ({BUYER}) has bought", sentence)
            ):
                own = [*_stake(result, _name(name[1]), "As metered" in sentence)]
            held = {
                match.start(1)
                for pattern, value in (*general, *own)
                for match in re.finditer(pattern.replace("#", f"({NUMBER})"), sentence)
                if shows(match[1], value)
            }
            numbers = re.finditer(NUMBER, sentence)
            found += [(sentence, each[0]) for each in numbers if each.start() not in held]
    return found


def _name(label):
    return label.split('"')[1] if '"' in label else label.lower()


def _labelled(result, label, date, time):
    """The trade that the report calls so, or the first if it calls none so."""
    for index, trade in enumerate(result.summary["trades"]):
        heard = pd.Timestamp(trade["requested_at"])
        if trade["buyer"] == _name(label) and (date, time) in (
            (None, None),
            (f"{heard:%m%d}", f"{heard:%H%M}"),
        ):
            return index
    return 0


def _date(stamp):
    return int(f"{stamp:%Y%m%d}")


def _time(stamp):
    return int(f"{stamp:%H%M}")


def _spans(result, starts, before=""):
    """The runs of consecutive periods, as told after the words `before`."""
    period = pd.Timedelta(hours=result.summary["period_hours"])
    starts = pd.Series(starts).drop_duplicates().sort_values()
    for _, run in starts.groupby((starts.diff() != period).cumsum()):
        first, last = run.iloc[0], run.iloc[-1]
        since, until = rf"{before}(?>.*?from)", r"\d+ (?:on \d+ )?to"
        yield f"{since} #", _time(first)
        yield rf"{since} \d+ on # to", _date(first)
        yield f"{since} {until} #", _time(last + period) or 2400
        yield rf"{since} {until} \d+(?: and from \d+ to \d+)* on #", _date(last)
        before = rf"{since} \d+"


def _run(result):
    summary, rows, homes = result.summary, result.schedules, result.households
    baseline_eur = rows["baseline_cost_eur"].sum()
    cost_eur = rows["energy_eur"].sum() + rows["ageing_eur"].sum() - baseline_eur
    moved = homes.loc[homes["contribution_kwh"] > 1e-3, "contribution_kwh"]
    trades = pd.DataFrame(summary["trades"])
    settled_eur = trades["payment_eur"].sum() - trades["penalty_eur"].sum()
    priced = result.rounds.query("lambda_eur_kwh != 0 and kind != 'polish'")
    yield from {
        "(?:baseline|run) of #": rows["site"].nunique(),
        "(?:baseline|run) of .*? homes (?:on|from) #": _date(rows["timestamp"].min()),
        r"(?:baseline|run) of .*? homes from \d{8} to #": _date(rows["timestamp"].max()),
        "(?:baseline|run) of .*? costs EUR #": baseline_eur,
        "cost the homes EUR #": cost_eur,
        "after # round": len(result.rounds),
        "met # times": summary["sessions"],
        "may be EUR # a day": summary["gap_per_home_day_eur"] or 0,
        "buyers? pays? EUR #": trades["payment_eur"].sum(),
        "gets? EUR # in penalties": trades["penalty_eur"].sum(),
        "households get EUR #": homes["payment_eur"].sum(),
        "keeps EUR #": settled_eur - homes["payment_eur"].sum(),
        "loses EUR #": homes["payment_eur"].sum() - settled_eur,
        r"# of \S+ homes? delivered": len(moved),
        "of # homes? delivered": len(homes),
        "below add up to # kWh": moved.sum(),
        "trades delivered # kWh": result.flexibility["delivered_kwh"].abs().sum(),
        "leaves out # rounds?": result.rounds["trade"].isna().sum(),
        "near λ = EUR #": priced["lambda_eur_kwh"].iloc[-1],
        "Of # messages": len(result.log),
        "(?:had proven|No proof of) # %": 100 * summary["target_gap"],
    }.items()
    yield from _spans(result, rows["timestamp"], "(?:baseline|run) of")
    if (bound_eur := summary["lower_bound_eur"]) is not None:
        yield "lower bound EUR #", bound_eur
        if cost_eur > 0:
            yield "within # %", np.ceil(1e4 * (1 - bound_eur / cost_eur)) / 100
    faults = Counter(entry.fault for entry in result.log)
    for fault, words in {
        "loss": "were lost",
        "dropout": "met a site",
        "duplicate": "came twice",
        "reorder": "were held",
        "slow": "came late",
    }.items():
        yield f"# {words}", faults[fault]
    for cause, number in summary["rejected"].items():
        yield f"# {cause.replace('_', ' ')}", number
    for buyer, own in result.flexibility.groupby("buyer"):
        yield f"Delivery to {buyer} fell short by #", own["deficiency_kwh"].sum()
    for kind in summary["devices"].values():
        yield f"{kind['title']} # kWh", kind["flexibility_kwh"]
        yield rf"{kind['title']} \S+ kWh for EUR #", kind["cost_eur"]
    for name, each in summary["shortfalls"].items():
        if "too_warm" in each:
            warm_kh = homes[name.replace("outside", "too_warm")].sum()
            yield f"In # homes?, the {each['of']}", (homes[name] > 1e-3).sum()
            yield f"{each['of']} was # kelvin-hours too cold", homes[name].sum() - warm_kh
            yield f"{each['of']} was (?:[^.]|[.][0-9])*?# kelvin-hours too warm", warm_kh
        yield f"# homes? went without .* of {each['of']}", (homes[name] > 1e-3).sum()
        yield f"went without # .* of {each['of']}", homes[name].sum()


def _trade(result, scenario, index):
    trade, rows = [*trades_of(result)][index]
    asked, offered, ordered, delivered = volumes_kwh(rows)
    buyer = next(each for each in scenario.buyers if each.terms.name == trade["buyer"])
    tried = result.rounds.loc[result.rounds["trade"] == index, "lambda_eur_kwh"]
    heard, hours = pd.Timestamp(trade["requested_at"]), result.summary["period_hours"]
    yield from {
        "(?:^At|on \\d{4} at) #": _time(heard),
        r"^At \d+ on #": _date(heard),
        f"For the {BUYER} on #": _date(heard) % 10_000,
        "with # of the homes": len(buyer.sites),
        "# kWh less load .up": rows["requested_kwh"].clip(lower=0).sum(),
        "# kWh more load .down": -rows["requested_kwh"].clip(upper=0).sum(),
        "of the # kWh could be": asked,
        "(?:offered|offered all|only) # kWh": offered,
        r"for EUR # \(": trade["offer_price_eur"],
        r"(?:\(|: )EUR # a kWh": trade["offer_price_eur"] / (offered or 1),
        "its limit of #": buyer.terms.max_price_eur_kwh or 0,
        "takes # % of an offer": 100 * ordered / (offered or 1),
        "(?:a part,|a kWh, on) # kWh": ordered,
        r"a part, \S+ kWh for EUR #": trade["price_eur"],
        "that is EUR # a kWh": trade["price_eur"] / (ordered or 1),
        "homes delivered # kWh": delivered,
        "# kWh short": ordered - delivered,
        f"{BUYER} pays EUR #": trade["price_eur"] * delivered / (ordered or 1),
        "penalty of EUR #": trade["penalty_eur"],
        r"penalty of EUR \S+ on # kWh": rows["deficiency_kwh"].sum(),
        "ran to EUR #": max(tried, key=abs, default=0),
        r"opposes the request of \S+ at #": _date(rows["timestamp"].min()),
        r"opposes the request of \S+ at \d+ #": _time(rows["timestamp"].min()),
    }.items()
    yield from _spans(result, rows.loc[rows["requested_kwh"] > 0, "timestamp"], r"\(up-")
    yield from _spans(result, rows.loc[rows["requested_kwh"] < 0, "timestamp"], r"\(down-")
    if buyer.terms.rebound_guard:
        own = result.schedules[result.schedules["site"].isin(buyer.sites)]
        baseline_kwh = own.groupby("timestamp")["baseline_net_kwh"].sum()
        target_kwh = baseline_kwh.sub(rows.set_index("timestamp")["ordered_kwh"], fill_value=0)
        yield "their load between #", target_kwh.min() / hours
        yield r"their load between \S+ and #", target_kwh.max() / hours
    if len(result.moves):
        moves = result.moves[result.moves["trade"] == index]
        has_block = moves["moved_kwh"] > 1e-3
        yield "Its blocks add up to #", moves.loc[has_block, "moved_kwh"].sum()
        yield "a block adds EUR #", moves.loc[~has_block, "cost_eur"].sum()
        yield "a block saves EUR #", -moves.loc[~has_block, "cost_eur"].sum()


def _stake(result, name, is_metered):
    entry = next(each for each in result.summary["buyers"] if each["buyer"] == name)
    rows, hours = result.buyers[result.buyers["buyer"] == name], result.summary["period_hours"]
    load_kwh = rows["metered_kwh" if is_metered else "no_market_kwh"]
    zone, off = load_kwh + rows["other_load_kwh"], load_kwh - rows["position_kwh"]
    over, before = zone - rows["import_limit_kwh"], rows["no_market_kwh"] - rows["position_kwh"]
    price = entry["imbalance_eur_kwh"] or 0
    asked = result.flexibility.loc[result.flexibility["buyer"] == name, "requested_kwh"]
    yield from {
        "against a limit of # kW": rows["import_limit_kwh"].max() / hours,
        "has bought # kWh": rows["position_kwh"].sum(),
        "up to # kWh a period": entry["tolerance_kwh"] or 0,
        "at EUR # a kWh": price,
        "draws up to # kW": zone.max() / hours,
        "overload of # kWh": over.clip(lower=0).sum(),
        " # kWh more": off.clip(lower=0).sum(),
        " # kWh less": -off.clip(upper=0).sum(),
        "imbalance of # kWh": off.abs().sum(),
        "which costs EUR #": price * off.abs().sum(),
        "In # periods? the load": ((before * off < 0) & (off.abs() >= 1e-3)).sum(),
        "asks for # kWh": asked.abs().sum(),
    }.items()
    yield from _spans(result, rows.loc[over >= 1e-3, "timestamp"], "an overload")
    yield from _spans(result, rows.dropna(subset="position_kwh")["timestamp"], "has bought")


def _grid(result):
    if result.grid.empty:
        return
    rows, limits = result.grid, result.summary["grid"]["limits"]
    buses = result.summary["grid"]["topology"]["buses"]
    watched = rows[rows["element"].isin([bus["name"] for bus in buses if bus["watched"]])]
    watched = watched.dropna(subset="no_market_voltage_pu")
    loading, voltage = "no_market_loading_percent", "no_market_voltage_pu"
    over = rows[rows[loading] > limits["max_loading_percent"] + 0.1]
    high = watched[watched[voltage] > limits["max_voltage_pu"] + 2e-4]
    low = watched[watched[voltage] < limits["min_voltage_pu"] - 2e-4]
    yield "grid of # bus", rows.loc[rows["kind"] == "bus", "element"].nunique()
    yield "limits in # period", pd.concat([over, high, low])["timestamp"].nunique()
    for found, column, sign, verb, limit in (
        *(
            (each, loading, 1, "is loaded", "max_loading_percent")
            for _, each in over.groupby("kind")
        ),
        (high, voltage, 1, "rises", "max_voltage_pu"),
        (low, voltage, -1, "falls", "min_voltage_pu"),
    ):
        if len(found):
            worst = found.loc[(sign * found[column]).idxmax()]
            told = rf"(?i){re.escape(worst['element'])}\W? {verb}"
            yield from _number_in_name(worst["element"], f" {verb}")
            yield f"{told} to #", worst[column]
            yield f"{told} .*? at #", _time(worst["timestamp"])
            yield f"{told} .*? on #", _date(worst["timestamp"])
            yield f"{told} .*?limit #", limits[limit]
            yield f"{told} .*? and # more", found["element"].nunique() - 1
    yield "loading up to # %", rows["metered_loading_percent"].max()
    yield "voltage from #", watched["metered_voltage_pu"].min()
    yield r"voltage from \S+ to # pu", watched["metered_voltage_pu"].max()
    yield "tolerance is # %", limits["loading_tolerance_percent"]
    yield "tolerance is (?:.* and )?# pu", limits["voltage_tolerance_pu"]
    points = [point for point in points_of(result) if point["ordered_kwh"].any()]
    for point in points:
        name = point["point"].iloc[0]
        yield from _number_in_name(name, " cost")
        yield f"{re.escape(name)} cost EUR #", point["price_eur"].sum()
        yield rf"{re.escape(name)} cost EUR \S+ for # kWh", point["ordered_kwh"].abs().sum()
    prices = [price for point in points if round(price := point["price_eur"].sum(), 4)]
    yield "# more congestion", len(prices[5:])
    yield "more congestion points? cost EUR #", sum(prices[5:])
    yield "Relieving # (?:other )?congestion", len(points) - len(prices)


def _severity(result, scenario):
    if result.grid.empty:
        return
    rows, grid, hours = result.grid, scenario.grid, result.summary["period_hours"]
    branches, buses = rows[rows["kind"] != "bus"], rows[rows["kind"] == "bus"]
    for state in ("no_market", "metered"):
        loading = branches[f"{state}_loading_percent"].to_numpy().reshape(-1, len(grid.branches))
        voltage = buses[f"{state}_voltage_pu"].to_numpy().reshape(-1, len(grid.buses))
        over = loading - grid.max_loading_percent
        outside = np.maximum(voltage - grid.max_voltage_pu, grid.min_voltage_pu - voltage)
        over_kw = np.where(over > 0.1, over / 100 * grid.rated_kva, 0)
        outside_pu = np.where((outside > 2e-4) & grid.is_watched, outside, 0)
        yield "# kWh above the loading limit", hours * over_kw.max(axis=1).sum()
        yield "# pu-hours outside", hours * outside_pu.max(axis=1).sum()


def _number_in_name(name, after):
    if numbered := re.fullmatch(r"(\D+) (\d+)", name):
        yield f"(?i){numbered[1]} #{after}", int(numbered[2])
