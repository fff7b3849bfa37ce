import pytest

from nur_async.drivers.nur.wire import setup
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.notifications import Arrival, decode_event
from nur_async.drivers.nur.wire.records import RecordFormat
from nur_async.nur import Capabilities, Feature, ModuleType, Region


def test_the_mask_of_a_refusal_has_the_accepted_fields():
    request, reply = bytes.fromhex("24000000 2d 03"), bytes.fromhex("20000000 00 03")
    values = {"tx_level": 0, "inventory_q": 3}
    assert setup.parse_rejection(request, reply) == (("tx_level",), values)


@pytest.mark.parametrize("given", [27, Region(27), "27", "unknown_27"])
def test_a_region_without_a_name_is_passed_on(given):
    assert setup.checked({"region": given}) == {"region": 27}
    assert setup.checked_region(given).name == "UNKNOWN_27"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("region", 256),
        ("region", True),
        ("region", "mars"),
        ("region", setup.RfProfile.NOMINAL),
        ("tx_level", 256),
        ("tx_level", -1),
        ("read_timeout_ms", 2**16),
        ("selected_antenna", 128),
        ("antenna_power", [0] * 5),
        ("autotune", ([], False, 0)),
    ],
)
def test_what_the_wire_cannot_carry_is_refused(name, value):
    with pytest.raises(ValueError, match=name):
        setup.checked({name: value})


@pytest.mark.parametrize(
    ("module", "features", "generation"),
    [
        (None, 0, Generation.FIRST),
        (ModuleType.NUR10W, 0, Generation.L2),
        (ModuleType.NUR2_0W1, 0, Generation.NUR2),
        (None, Feature.RF_PROFILE, Generation.NUR2),
        (ModuleType(99), 0, Generation.NUR3),
    ],
)
def test_generations(module, features, generation):
    assert (
        generation_of(Capabilities(Feature(features), 27, 1, 500, 20, module=module)) is generation
    )


@pytest.mark.parametrize("code", [0x81, 0x85])
@pytest.mark.parametrize(("source", "pin"), [(1, 0), (5, 4), (0x81, 1), (100, 100)])
def test_l2s_pins_are_numbered_from_0_and_other_sources_are_left_alone(code, source, pin):
    notification = Frame(1, bytes([code, 0, source, 1]))
    assert decode_event(Arrival(notification, 0, RecordFormat(pins_from_one=True))).pin == pin
