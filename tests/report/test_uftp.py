import pytest

pytest.importorskip("shapeshifter_uftp")

from shapeshifter_uftp.transport import from_xml
from typer.testing import CliRunner

import flexmarket
from flexmarket.cli.app import app
from flexmarket.report.uftp import Names, write_uftp
from markets import buyer, run, scenario, window

REQUEST = """<FlexRequest Version="3.1.0" ISP-Duration="PT15M" TimeZone="Europe/Lisbon"
    Period="2018-06-28" CongestionPoint="ean.123456789012" Revision="1"
    ExpirationDateTime="2018-06-28T12:00:00Z">{}</FlexRequest>"""


def exported(folder, *buyers, **settings):
    _, result = run(*buyers, profiles__synthetic=2, battery__inverter_curve=[[1, 0.96]], **settings)
    done = CliRunner().invoke(app, ["export", "uftp", str(result.save(folder / "out"))])
    assert done.exit_code == 0, done.output
    paths = sorted((folder / "out-uftp").iterdir())
    return result, paths, [from_xml(path.read_text(encoding="utf-8")) for path in paths]


def of_kind(messages, kind):
    return [each for each in messages if type(each).__name__ == kind]


def requested(request):
    return [isp for isp in request.isps if isp.disposition.value == "Requested"]


def test_a_trade_has_uftps_signs_units_and_numbers_and_reads_back(tmp_path):
    dso = buyer("dso", window(1, "20:00", "21:00"), accept_share=0.5)
    result, paths, messages = exported(tmp_path, dso, horizon__period_minutes=30)
    prognosis, request, offer, order, settlement = messages
    baseline_kwh = result.schedules.groupby("timestamp")["baseline_net_kwh"].sum()
    assert [isp.start for isp in prognosis.isps] == list(range(1, 49))
    assert [isp.power for isp in prognosis.isps] == pytest.approx(list(2000 * baseline_kwh), abs=1)
    assert [(isp.start, isp.max_power) for isp in requested(request)] == [(41, -2000), (42, -2000)]
    assert [isp.start for isp in request.isps] == list(range(1, 49))
    assert (request.isps[0].min_power, request.isps[0].max_power) == (-(10**9), 10**9)
    assert "<!--" not in paths[0].read_text(encoding="utf-8")
    assert ' Result="Accepted"' in paths[-1].read_text(encoding="utf-8")
    assert offer.flex_request_message_id == request.message_id
    assert order.flex_offer_message_id == offer.message_id
    assert ([isp.power for isp in order.isps], order.activation_factor) == ([-1000, -1000], 0.5)
    (settled,) = settlement.flex_order_settlements
    assert [isp.actual_power - isp.baseline_power for isp in settled.isps] == pytest.approx(
        [-1000, -1000], abs=2
    )
    paid_eur = result.summary["trades"][0]["settled_eur"]
    assert float(settled.net_settlement) == pytest.approx(paid_eur, abs=1e-4)
    again = scenario(buyer("dso", flex_requests=[str(paths[1])]))
    assert again.buyers[0].needs[0].flex_kwh.tolist() == [0] * 20 + [2, 0, 0, 0]


def test_each_day_has_its_own_messages_and_a_long_day_25_periods(tmp_path):
    dso = buyer("dso", window(0.5, direction="down"), accept_share=1 / 3)
    _, _, messages = exported(tmp_path, dso, horizon__date="2018-10-27", horizon__days=2)
    assert [len(messages[index].isps) for index in (0, 1, 5, 6)] == [24, 24, 25, 25]
    orders = messages[3::5]
    assert [(order.isps[0].start, order.isps[0].power) for order in orders] == [
        (21, 167),
        (22, 167),
    ]
    assert [(order.option_reference, order.activation_factor) for order in orders] == [
        ("part", 1)
    ] * 2


def test_a_night_in_a_run_from_noon_counts_its_isps_from_each_midnight(tmp_path):
    dso = buyer("dso", window(0.5, "23:00", "01:00", "down"))
    result, paths, messages = exported(tmp_path, dso, horizon__start="12:00")
    baseline_w = list(1000 * result.schedules.groupby("timestamp")["baseline_net_kwh"].sum())
    for path, prognosis, first in zip(paths[::5], messages[::5], (1, 13), strict=True):
        assert [isp.start for isp in prognosis.isps] == list(range(1, 25))
        powers_w = [isp.power for isp in prognosis.isps]
        assert powers_w == pytest.approx(baseline_w[12:] + baseline_w[:12], abs=1)
        repeated = " ".join(map(str, range(first, first + 12)))
        assert f"other ISPs: {repeated} -->" in path.read_text(encoding="utf-8")
    assert [(str(each.period), requested(each)[0].start) for each in messages[1::5]] == [
        ("2018-06-28", 24),
        ("2018-06-29", 1),
    ]
    again = scenario(buyer("dso", flex_requests=paths[1::5]), horizon__start="12:00")
    flex_kwh = sum(need.flex_kwh for need in again.buyers[0].needs)
    assert flex_kwh.tolist() == [0] * 11 + [-0.5, -0.5] + [0] * 11


def test_a_prognosis_is_whole_where_the_plans_cover_less_than_a_day(tmp_path):
    rolling = {"every_periods": 12, "lookahead_hours": 0}
    dso = buyer("dso", window(0.5))
    _, _, (prognosis, *_) = exported(tmp_path, dso, horizon__start="12:00", rolling=rolling)
    assert [isp.start for isp in prognosis.isps] == list(range(1, 25))
    assert {isp.power for isp in prognosis.isps[:12]} == {prognosis.isps[12].power}


def test_each_congestion_point_has_its_own_messages_and_they_add_up_to_the_trade(tmp_path):
    grid = {"synthetic": True, "max_loading_percent": 12}  # passed at noon and in the evening
    result, paths, messages = exported(tmp_path, buyer("dso"), grid=grid)
    (trade,) = result.summary["trades"]
    prognoses, orders = of_kind(messages, "DPrognosis"), of_kind(messages, "FlexOrder")
    assert paths[4].name == "trade-0-point-1-2018-06-28-1-D-Prognosis.xml"
    assert len({order.congestion_point for order in orders}) == len(trade["points"]) == 2
    assert len({each.message_id for each in messages}) == 9
    (settlement,) = of_kind(messages, "FlexSettlement")
    settled = settlement.flex_order_settlements
    for point, request in zip(trade["points"], of_kind(messages, "FlexRequest"), strict=True):
        available = [isp for isp in request.isps if isp not in requested(request)]
        is_limited = {(isp.min_power > -(10**9), isp.max_power < 10**9) for isp in available}
        assert is_limited == {(point["side"] == "min", point["side"] == "max")}
    assert float(sum(order.price for order in orders)) == round(trade["price_eur"], 4)
    assert float(sum(each.net_settlement for each in settled)) == round(trade["settled_eur"], 4)
    for point, prognosis, order in zip(trade["points"], prognoses, orders, strict=True):
        rows = result.congestion[result.congestion["side"] == point["side"]]
        assert rows["price_eur"].sum() == pytest.approx(point["price_eur"])
        assert float(order.price) == pytest.approx(point["price_eur"], abs=1e-4)
        assert [isp.power for isp in order.isps] == pytest.approx(
            list(-1000 * rows["ordered_kwh"]), abs=1
        )
        assert [prognosis.isps[hour].power for hour in rows["timestamp"].dt.hour] == pytest.approx(
            list(1000 * rows["baseline_kwh"]), abs=1
        )
    with pytest.raises(flexmarket.InputError, match="has 2 congestion points"):
        write_uftp(result, tmp_path / "ean", Names("a.example", "b.example", "ean.123456789012"))


def test_one_settlement_covers_a_days_orders_and_no_message_expires_as_it_is_sent(tmp_path):
    first = buyer("dso", window(0.5, "00:00", "01:00", "down"))
    _, _, messages = exported(tmp_path, first, buyer("brp", window(0.5)))
    (settlement,) = of_kind(messages, "FlexSettlement")
    orders = [order.order_reference for order in of_kind(messages, "FlexOrder")]
    assert [each.order_reference for each in settlement.flex_order_settlements] == orders
    assert len(orders) == 2
    expiring = of_kind(messages, "FlexRequest") + of_kind(messages, "FlexOffer")
    assert {(each.time_stamp[11:16], each.expiration_date_time[11:16]) for each in expiring} == {
        ("00:00", "01:00"),
        ("00:00", "20:00"),
    }


def test_a_rebound_guard_bounds_the_available_isps(tmp_path):
    _, _, messages = exported(tmp_path, buyer("dso", window(0.5), rebound_guard=True))
    baseline_w = [isp.power for isp in messages[0].isps]
    target_w = [w - 500 * (hour == 20) for hour, w in enumerate(baseline_w)]
    isp = messages[1].isps[3]
    assert [baseline_w[3] + isp.min_power, baseline_w[3] + isp.max_power] == pytest.approx(
        [min(target_w), max(target_w)], abs=2
    )


def total_kwh(*paths):
    needs = scenario(buyer("dso", flex_requests=list(map(str, paths)))).buyers[0].needs
    return {t: kwh for t, kwh in enumerate(sum(need.flex_kwh for need in needs)) if kwh}


def test_the_reference_requests(shared):
    folder = shared / "inputs" / "uftp"
    first, second = folder / "revision-1.xml", folder / "revision-2.xml"
    assert total_kwh(first) == {20: 4}
    assert total_kwh(first, second) == total_kwh(second, first) == {20: 6}
    for name, cause in [("overlap", "ISP 82 is given twice"), ("past-midnight", "97 is past")]:
        with pytest.raises(flexmarket.InputError, match=f"{name}.xml: .*{cause}"):
            total_kwh(folder / f"{name}.xml")


def isp_element(start, duration=1, watts=-4000):
    powers = f'MinPower="{watts}" MaxPower="{watts}"'
    return f'<ISP Disposition="Requested" {powers} Start="{start}" Duration="{duration}"/>'


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, 1),
        ({'Revision="1"': 'Revision="2"', "4000": "8000"}, 2),
        ({'Revision="1"': 'Revision="2"', "ean.1": "ean.2"}, 2),
        ({'Revision="1"': 'Revision="2"', "a.example": "b.example"}, 2),
        ({'ID="1"': 'ID="2"', "4000": "8000"}, 3),
        ({"4000": "8000"}, 3),
    ],
)
def test_only_a_revision_of_the_same_request_replaces_it(tmp_path, changes, expected):
    text = REQUEST.format(isp_element(1))
    text = text.replace("Version", 'MessageID="1" SenderDomain="a.example" Version')
    (first := tmp_path / "first.xml").write_text(text)
    for old, new in changes.items():
        text = text.replace(old, new)
    (second := tmp_path / "second.xml").write_text(text)
    assert total_kwh(first, second) == {1: expected}
    warnings = scenario(buyer("dso", flex_requests=[str(first), str(second)])).warnings
    assert ("raise the Revision" in " ".join(warnings)) == (changes.keys() == {"4000"})


def need_kwh(folder, text):
    (folder / "request.xml").write_text(text)
    case = scenario(buyer("dso", flex_requests=[str(folder / "request.xml")]))
    return {t: kwh for t, kwh in enumerate(case.buyers[0].needs[0].flex_kwh) if kwh}


def test_an_available_isp_may_overlap_or_pass_the_end_of_the_day(tmp_path):
    available = '<ISP Disposition="Available" MinPower="0" MaxPower="1" Start="1" Duration="100"/>'
    assert need_kwh(tmp_path, REQUEST.format(available + isp_element(1))) == {1: 1}


def test_a_request_in_another_zone_and_period_keeps_its_energy(tmp_path):
    isps = """
        <ISP Disposition="Available" MinPower="-9000" MaxPower="9000" Start="1" Duration="40"/>
        <ISP Disposition="Requested" MinPower="0" MaxPower="8000" Start="49"/>
        <ISP Disposition="Requested" MinPower="-9000" MaxPower="-4000" Start="80" Duration="3"/>"""
    assert need_kwh(tmp_path, REQUEST.format(isps)) == {13: -2, 20: 1, 21: 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<FlexOrder/>", "is no UFTP FlexRequest"),
        ("<FlexRequest", "is no valid UFTP"),
        (REQUEST.format('<ISP MinPower="a" MaxPower="1" Start="1"/>'), "is no valid UFTP"),
        (
            REQUEST.format('<ISP Disposition="Requested" MinPower="-1" MaxPower="1" Start="1"/>'),
            "no direction",
        ),
        (
            REQUEST.format('<ISP Disposition="Requested" MinPower="1" MaxPower="1" Start="96"/>'),
            "outside",
        ),
        (REQUEST.format('<ISP MinPower="1" MaxPower="1" Start="1"/>'), "no ISP is Requested"),
        (REQUEST.format(isp_element(3) + isp_element(1, 3, 0)), "ISP 3 is given twice"),
        (REQUEST.format(isp_element(96, 2)), "ISP 97 is past the end"),
        (REQUEST.format(isp_element(93)).replace("06-28", "03-25"), "which has 92 ISPs"),
        (REQUEST.format(isp_element(0)), "1 or more"),
        (REQUEST.format(isp_element(1, 0)), "1 or more"),
        (REQUEST.format(isp_element(1)).replace("15M", "15M30S"), "ISP-Duration"),
    ],
)
def test_a_bad_request_file_is_refused(tmp_path, text, cause):
    with pytest.raises(flexmarket.InputError, match=f"request.xml: .*{cause}"):
        need_kwh(tmp_path, text)
