import pytest

from nur_async import Bank, LockArea, LockState, SeveralTagsError, UnsupportedError, open_reader
from nur_async.services import Chip, decode_tid, inspect_tag
from tests.support.examples import load
from tests.support.rigs import served


@pytest.mark.parametrize(
    ("tid", "chip"),
    [
        (
            "E28011702000AABBCCDDEEFF",
            Chip("Impinj", "Monza R6-P", bytes.fromhex("AABBCCDDEEFF"), 1, 0x170, 6, 10, 2),
        ),
        ("E2C06F92", Chip("NXP Semiconductors", "UCODE DNA", None, 6, 0xF92)),
        ("E200600301020304", Chip("NXP Semiconductors", "UCODE G2XM", b"\1\2\3\4", 6, 3)),
        ("E2801FFF2000AABB", Chip("Impinj", None, None, 1, 0xFFF)),
        ("E29FF0010000AABBCCDDEEFF", Chip(None, None, None, 0x1FF, 1)),
        ("E004010203040506", Chip(serial=b"\1\2\3\4\5\6")),
        ("3074257BF7194E4000001A85", None),
        ("E280", None),
        ("", None),
    ],
)
def test_a_tid_names_its_chip(tid, chip):
    assert decode_tid(tid) == decode_tid(bytes.fromhex(tid)) == chip


def test_real_tids_and_published_sizes():
    vectors = load("tags/tid-vectors.jsonl")
    assert len(vectors) > 15
    for vector in vectors:
        chip = decode_tid(vector.get("tid") or f"E2{vector['mdid']}{vector['tmn']}")
        assert (chip.mdid, chip.tmn) == (int(vector["mdid"], 16), int(vector["tmn"], 16))
        assert vector["chip"].split() in (chip.model.split(), f"{chip.maker} {chip.model}".split())
        for size in ("tid_bank_words", "epc_bank_words", "user_bank_words"):
            assert getattr(chip, size) == vector.get(size)
        assert (chip.serial is not None) == ("tid" in vector)


@pytest.fixture
async def desk(sim):
    async with served(sim, "memory") as url, open_reader(url) as reader:
        yield reader


async def test_a_tag_is_shown_whole_but_for_its_passwords(desk, sim):
    tag = sim.field.add(
        "3074257BF7194E4000001A85", user="Pallet 7 ä".encode().ljust(22, b"\0"), access_password=7
    )
    tag.locks[LockArea.KILL_PASSWORD] = LockState.SECURED
    found = await inspect_tag(desk, tag.epc)
    assert (found.epc, found.pc, found.gs1.gtin) == (tag.epc, 0x3000, "80614141123458")
    assert (found.chip.model, found.banks[Bank.TID].data) == ("Monza 4QT", tag.tid)
    assert [bank.words for bank in found.banks.values()] == [4, 33, 6, 11]
    assert [bank.text for bank in found.banks.values()] == [None, None, None, "Pallet 7 ä"]
    assert (found.access_password, found.kill_password) == ("set", "locked")
    assert found.banks[Bank.RESERVED].data is None
    if sim.family == "metratec-at":
        with pytest.raises(UnsupportedError, match="takes no password"):
            await inspect_tag(desk, tag.epc, password=7)
    else:
        assert (await inspect_tag(desk, tag.epc, password=7)).kill_password == "zero"


async def test_an_iso_tag_without_user_memory(desk, sim):
    tag = sim.field.add("3074257BF7194E4000001A85", user=b"")
    tag.memory[Bank.EPC][2:4] = b"\x31\xae"
    found = await inspect_tag(desk, tag.epc)
    assert (found.gs1, found.afi, found.banks[Bank.USER].words) == (None, 0xAE, 0)


async def test_several_tags_are_not_mixed_up(desk):
    with pytest.raises(SeveralTagsError):
        await inspect_tag(desk)
