import asyncio
import html.parser

import pytest

from nur_async import HardwareError, NurReader, SetupRejectedError, UnsupportedError, open_reader
from nur_async.core.configure import family_settings
from nur_async.services import ListRow, encode_epc, sweep
from nur_async.sim import NurSimulator
from tests.support.bench import benches
from tests.support.cases import first_family_is_quick
from tests.support.rigs import served

NEEDS = {"AAAA": 5, "BBBB": 15, "CCCC": 17, "DDDD": 23}
LISTED = [ListRow(row, bytes.fromhex(epc)) for row, epc in enumerate(list(NEEDS)[:3], 2)]
POWERS = [24, 13, 16, 19, 22]


def fill(sim):
    sim.field.clear()
    for epc, dbm in NEEDS.items():
        sim.field.add(epc, min_power_dbm=dbm)
    return sim


@pytest.fixture
async def shelf(sim):
    async with served(fill(sim), "memory") as url, open_reader(url) as reader:
        yield reader


async def test_each_setting_and_each_tag_get_their_figures(shelf):
    before, told = await family_settings(shelf).read_fields(), []
    result = await sweep(shelf, POWERS, 1, expected=LISTED, progress=lambda *a: told.append(a))
    figures = [(step.power_dbm, step.found, step.strays) for step in result.steps]
    assert figures == [(13, 1, 0), (16, 2, 0), (19, 3, 0), (22, 3, 0), (24, 3, 1)]
    assert [step.share for step in result.steps] == [1 / 3, 2 / 3, 1, 1, 1]
    assert all(0 <= step.seconds_to_find < 0.5 for step in result.steps)
    assert [(t.epc.hex(), t.least_power_dbm, t.margin_db, t.is_stray) for t in result.tags] == [
        ("cccc", 19, 3, False),
        ("bbbb", 16, 6, False),
        ("aaaa", 13, 9, False),
        ("dddd", 24, -2, True),
    ]
    assert result.recommended is result.steps[3] and "22 dBm is the lowest" in result.verdict
    assert told == [(step, number, 5) for number, step in enumerate(result.steps, 1)]
    assert await family_settings(shelf).read_fields() == before and result.problems == ()


@first_family_is_quick
async def test_nothing_is_recommended_without_the_margin_or_without_every_tag(shelf):
    result = await sweep(shelf, POWERS, 0.5)
    assert [step.share for step in result.steps] == [0.25, 0.5, 0.75, 0.75, 1]
    assert result.recommended is None and "no setting tried shows 3 dB" in result.verdict
    result = await sweep(shelf, [13, 16], 0.5, expected=LISTED)
    assert result.verdict == "no setting reads all 3 tags; the best is 16 dBm, with 2"
    assert (result.tags[0].row, result.tags[0].least_power_dbm) == (4, None)


async def test_a_quantity_is_filled_with_the_tags_that_are_easiest_to_read(nur, module):
    module.field.clear()
    for serial, dbm in ((1, 25), (2, 5)):
        epc = encode_epc(f"urn:epc:id:sgtin:0614141.812345.{serial}")
        module.field.add(epc, min_power_dbm=dbm)
    result = await sweep(nur, [10, 20, 30], 0.5, expected=[ListRow(2, gtin="80614141123458")])
    assert [(tag.serial, tag.is_stray) for tag in result.tags] == [("2", False), ("1", True)]


async def test_a_power_that_the_region_lowers_gives_no_margin():
    sim = NurSimulator(0)
    sim.field.add("AAAA", min_power_dbm=25)
    async with NurReader(sim.url, region=23) as reader:
        result = await sweep(reader, [27, 30], 0.5)
    assert [step.power_dbm for step in result.steps] == [26, 26] and not result.recommended
    assert "region's limit" in result.problems[0]


@pytest.mark.parametrize("ending", ["done", "stopped", "cancelled", "rebooted"])
async def test_no_antenna_goes_above_the_powers_and_all_is_put_back(nur, module, ending):
    await nur.set_power(12)
    await nur.set_power(30, antenna=1)
    before, stop, sent = await nur.setup.get(), asyncio.Event(), []
    echoes = module.field.echoes
    module.field.echoes = lambda dbm, *more: sent.extend(dbm.values()) or echoes(dbm, *more)
    options = {"antennas": [1, [0, 1]], "rf_profiles": ["robust"], "stop": stop}
    task = asyncio.create_task(sweep(nur, [10, 20], 1, **options))
    await asyncio.sleep(1.7)
    {"done": tuple, "stopped": stop.set, "cancelled": task.cancel, "rebooted": module.reboot}[
        ending
    ]()
    await asyncio.wait([task])
    assert set(sent) == {10, 20} and await nur.setup.get() == before and not module.transmitting
    if ending == "stopped":
        assert task.result().problems == ("the sweep was ended after 1 of 4 settings",)


@benches()
async def test_antennas_sessions_and_q_are_tried_in_every_combination(bench):
    await bench.tags(3, antenna=1)
    async with NurReader(bench.url) as reader:
        await reader.set_power(25, antenna=1)
        before, writes = await reader.setup.get(), await bench.flash_writes()
        result = await sweep(reader, [10, 20], 0.2, antennas=[0, 1], sessions=[2], q_values=[4])
        assert await reader.setup.get() == before and await bench.flash_writes() == writes
    assert [step.found for step in result.steps] == [0, 0, 3, 3]
    assert str(result.recommended) == "20 dBm, antenna 1, session 2, Q 4"


async def test_a_dead_antenna_fails_only_its_own_settings(nur, module):
    module.set_antenna_fault(0)
    dead, good = (await sweep(nur, [20], 0.5, antennas=[0, 1])).steps
    assert "antenna 0 is bad" in dead.problems[0] and (good.found, good.problems) == (1, ())
    with pytest.raises(HardwareError, match="no antenna could transmit"):
        await sweep(nur, [10, 20], 0.5, antennas=[0])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"powers": [10, 500]}, ValueError, "500 mW is 27 dBm"),
        ({"powers": []}, ValueError, "powers"),
        ({"powers": 20}, ValueError, "powers"),
        ({"sessions": [0, 4]}, ValueError, "sessions"),
        ({"rf_profiles": ["robust", "quick"]}, ValueError, "rf_profile"),
        ({"rf_profiles": ["robust", "fast"]}, SetupRejectedError, "rf_profile"),
        ({"antennas": [0, 9]}, SetupRejectedError, "antenna 9"),
        ({"powers": range(5, 30), "q_values": range(16), "sessions": range(4)}, ValueError, "1,0"),
        ({"report": "no/such/folder.html"}, OSError, "folder.html"),
    ],
)
async def test_a_mistake_is_refused_before_anything_is_sent(nur, module, options, error, words):
    before = await nur.setup.get()
    with pytest.raises(error, match=words):
        await sweep(nur, duration=1, **{"powers": [10]} | options)
    assert nur.stats.reads == 0 and await nur.setup.get() == before


@pytest.mark.parametrize("family", ["metratec"])
@pytest.mark.parametrize("options", [{"sessions": [0]}, {"rf_profiles": [1]}])
async def test_what_a_family_lacks_is_refused(shelf, options):
    with pytest.raises(UnsupportedError):
        await sweep(shelf, [20], 1, **options)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("expected", ["list", "none", "absent"])
@first_family_is_quick
async def test_the_report_stands_alone_and_its_text_stays_text(shelf, tmp_path, expected):
    markup = '<script>alert("x")</script><img src=x>'
    row = ListRow(9, b"\xee\xee", other_columns={"<b>name": markup})
    rows = {"list": [*LISTED, row], "none": None, "absent": [row]}[expected]
    result = await sweep(shelf, POWERS, 0.3, expected=rows, report=tmp_path / "site.html")
    page = Page((tmp_path / "site.html").read_text("utf-8"))
    assert result.verdict[1:] in page.text and shelf.info.model in page.text and "CCCC" in page.text
    assert page.tags.count("figure") == (4 if rows else 3)
    assert not {"script", "img", "b", "link"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    assert not rows or (markup in page.text and "<b>name" in page.text)
    assert [path.name for path in tmp_path.iterdir()] == ["site.html"]


async def test_what_a_quantity_lacks_is_listed_as_never_read(nur, module, tmp_path):
    module.field.clear()
    module.field.add(encode_epc("urn:epc:id:sgtin:0614141.812345.1"))
    rows = [ListRow(2, gtin="80614141123458", quantity=3, other_columns={"name": "Blue mug"})]
    result = await sweep(nur, [10, 20], 0.5, expected=rows, report=tmp_path / "site.html")
    figures = [(tag.gtin, tag.least_power_dbm, tag.other_columns) for tag in result.tags]
    assert figures == [(rows[0].gtin, dbm, rows[0].other_columns) for dbm in (None, None, 10)]
    text = Page((tmp_path / "site.html").read_text("utf-8")).text
    assert text.count("not read") == 2 and "None" not in text and "≤ 10 dBm" in text


async def test_a_filter_that_the_reader_gets_back_is_a_problem_of_the_advice(nur):
    await nur.setup.set(inventory_rssi_filter=(-2, -1))
    result = await sweep(nur, [20, 30], 0.5)
    assert result.steps[0].found == 3 and "inventory_rssi_filter" in result.problems[0]


@pytest.mark.parametrize("stops", [False, True])
async def test_no_family_transmits_above_a_fractional_power_or_keeps_it(shelf, sim, stops):
    await shelf.set_power(shelf.info.max_power_dbm)
    before, sent, echoes = await family_settings(shelf).read_fields(), [], sim.field.echoes
    sim.field.echoes = lambda dbm, *more: sent.extend(dbm.values()) or echoes(dbm, *more)
    task = asyncio.create_task(sweep(shelf, [14.9, 17.9], 2))
    await asyncio.sleep(3.5)
    if stops:
        task.cancel()
    await asyncio.wait([task])
    await asyncio.sleep(1)
    assert set(sent) == {14, 17} and await family_settings(shelf).read_fields() == before
