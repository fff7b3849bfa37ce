import asyncio
import os
import random
import subprocess
import zlib

import pytest

from nur_async import ConnectError, ConnectionLost, NurError, NurReader, UnsupportedError
from nur_async.drivers.nur.wire.firmware import markers_in
from nur_async.nur import Mode
from nur_async.services import (
    FirmwareFile,
    FirmwareFileError,
    InstalledFirmware,
    installed_firmware,
    read_firmware,
    update_firmware,
)
from nur_async.sim import NurSimulator
from tests.support.bench import Emulated, benches
from tests.support.rigs import ScriptedNur, frame

L2 = "NUR-05WL2,NUR-10W"
HARMLESS = {0x01, 0x02, 0x04, 0x09, 0x0C, 0x0E, 0x1E}


def image(modules="NURv2,NUR2-1W", kind="APP", version="7.13-A", size=3000):
    marker = f"<FWINFO>MODULE={modules};TYPE={kind};VER={version};DATE=Jan  1 2026</FWINFO>"
    return b"FWINFO>MODULE=%s;TYPE=%s" + marker.encode() + random.Random(0).randbytes(size)


def whole_image():
    """As long as a file on disk has to be."""
    return image().ljust(64 << 10, b"\0")


def image_for(bench):
    """The emulator can start no other application than its own."""
    if not isinstance(bench, Emulated):
        return image(version="7.12-B")
    path = "HEAD:NUR2-1W-application-v7.12/NUR2-1W_APP_v7.12-B.bin"
    return subprocess.check_output(["git", "-C", os.environ["NUR_FIRMWARE"], "show", path])


@benches()
async def test_versions_are_shown(bench):
    installed = await installed_firmware(bench.url)
    assert (installed.module, installed.application, installed.mode) == {
        "nur2": ("NUR2-1W", "7.12-B", Mode.APPLICATION),
        "nur3": ("NURV3-1W", "17.1-E", Mode.APPLICATION),
        "l2": ("NUR-05WL2", "5.16-A", Mode.APPLICATION),
    }[bench.model]


@benches("nur2")
async def test_an_update_that_a_power_cut_interrupts_can_be_run_again(bench):
    file, cuts, steps = FirmwareFile(image_for(bench)), [], []
    async with NurReader(bench.url) as reader:
        await reader.set_power(21)
        await reader.setup.store()

    def cut_the_power(written, total):
        if written > total // 3 and not cuts:
            cuts.append(asyncio.create_task(bench.reboot()))

    with pytest.raises(ConnectionLost, match="not finished; run it again"):
        await update_firmware(bench.url, file, progress=cut_the_power)
    await cuts[0]
    with pytest.raises(ConnectError, match="bootloader"):
        await NurReader(bench.url).open()
    assert (await installed_firmware(bench.url)).mode is Mode.BOOTLOADER
    after = await update_firmware(bench.url, file, progress=lambda *step: steps.append(step))
    assert (after.mode, after.application, after.bootloader) == (
        Mode.APPLICATION,
        "7.12-B",
        "2.1-A",
    )
    assert (steps[0], steps[-1]) == ((256, len(file.data)), (len(file.data),) * 2)
    async with NurReader(bench.url) as reader:
        assert await reader.get_power() == 21 and len(await reader.inventory()) == 3


async def test_the_bytes_of_an_update():
    script, data = ScriptedNur(), image(size=0)
    assert (await update_firmware(script.url, FirmwareFile(data))).application == "7.13-A"
    page = data.ljust(256, b"\xff")
    crc = zlib.crc32(page).to_bytes(4, "little")
    scrambled = bytes(byte ^ crc[n % 4] for n, byte in enumerate(page))
    check = len(data).to_bytes(4, "little") + zlib.crc32(data).to_bytes(4, "little")
    assert [body for body in script.requests if body[0] not in HARMLESS] == [
        b"\x73",
        b"\x71\x00\x01" + crc + scrambled,
        b"\x74" + check,
        b"\x73",
    ]


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"", "no <FWINFO> marker"),
        (bytes(5000), "no <FWINFO> marker"),
        (image().replace(b"<FWINFO>", b" FWINFO>"), "no <FWINFO> marker"),
        (image(kind="LOADER"), "is a bootloader"),
        (image(kind="SEC_CHIP_APP"), "radio chip"),
        (image() + image(kind="LOADER"), "several"),
        (b"PK\3\4" + image(), "zip archive"),
        (image(size=2 << 20), "over 2 MiB"),
        (image(size=0), "cut off"),
        (image(), "cut off"),
        (image(size=0).rjust(100_000, b"\0"), "cut off"),
        (whole_image() + b"\0", "cut off"),
    ],
    ids=range(12),
)
async def test_what_is_no_application_is_refused_before_connecting(data, problem, tmp_path):
    sim, path = NurSimulator(), tmp_path / "app.bin"
    path.write_bytes(data)
    with pytest.raises(FirmwareFileError, match=problem):
        await update_firmware(sim.url, path)
    assert not sim.requests


@pytest.mark.slow
def test_each_of_the_vendors_applications_is_taken(tmp_path):
    if not (clone := os.environ.get("NUR_FIRMWARE")):
        pytest.skip("NUR_FIRMWARE does not name the images")
    git, path, taken = ["git", "-C", clone], tmp_path / "app.bin", 0
    names = subprocess.check_output([*git, "ls-tree", "-r", "--name-only", "HEAD"], text=True)
    for name in (name for name in names.splitlines() if name.endswith(".bin")):
        path.write_bytes(data := subprocess.check_output([*git, "show", f"HEAD:{name}"]))
        if [info.kind for info in markers_in(data)] == ["APP"]:
            taken += read_firmware(path).data == data
    assert taken >= 25


@pytest.mark.parametrize("stuck", [False, True])
@pytest.mark.parametrize(
    ("model", "data", "problem"),
    [
        ("nur3", image(), "the reader's module is NURV3-1W"),
        ("nur05", image(L2, version="5.16-A"), "the reader's module is NUR-05W$"),
        ("l2", image(L2, version="6.1-C"), "needs 5.x"),
        ("l2", image(L2, version="new"), "cannot be told apart"),
    ],
    ids=range(4),
)
async def test_another_modules_application_is_refused_before_any_change(
    model, data, problem, stuck
):
    sim = NurSimulator(model=model)
    sim.bootloader = stuck
    with pytest.raises(FirmwareFileError, match=problem):
        await update_firmware(sim.url, FirmwareFile(data))
    assert {body[0] for body in sim.requests} <= HARMLESS


@pytest.mark.parametrize("mode", Mode)
def test_a_ported_l2_takes_only_6_x(mode):
    application = "6.0-B" if mode is Mode.APPLICATION else None
    installed = InstalledFirmware("NUR-10W", "1", mode, application, "2.0-A", None)
    FirmwareFile(image(L2, version="6.1-C")).require_fit(installed)
    with pytest.raises(FirmwareFileError, match=r"needs 6\.x"):
        FirmwareFile(image(L2, version="5.16-A")).require_fit(installed)


async def test_a_bootloader_that_names_no_module_is_left_again():
    script = ScriptedNur()
    script.answer(0x1E, *map(frame, [b"\x1e\0" + image("NUR2-1W", size=0), "1e08", "1e01"]))
    with pytest.raises(FirmwareFileError, match="does not name its module"):
        await update_firmware(script.url, FirmwareFile(image()))
    assert not script.bootloader and script.flash_writes == ["bootloader"] * 2


async def test_a_page_gets_five_tries():
    script = ScriptedNur()
    script.answer(0x71, frame("710c"), b"", frame("710c"), frame("710c"))
    assert (await update_firmware(script.url, FirmwareFile(image()))).application == "7.13-A"
    script.answer(0x71, *[frame("710c")] * 5)
    with pytest.raises(NurError, match="run it again"):
        await update_firmware(script.url, FirmwareFile(image()))


async def test_a_reader_that_stays_in_its_bootloader_is_no_success():
    script = ScriptedNur()
    script.answer(0x74, frame("7400"))  # so the application is never marked as valid
    with pytest.raises(NurError, match="does not start its application"):
        await update_firmware(script.url, FirmwareFile(image()))


async def test_a_port_that_vanishes_at_each_restart_is_opened_again():
    sim = NurSimulator()

    def reboot():
        NurSimulator.reboot(sim, announce=False)
        sim.unplug()
        asyncio.get_running_loop().call_later(3, sim.plug_in)

    sim.reboot = reboot
    assert (await update_firmware(sim.url, FirmwareFile(image()))).application == "7.13-A"


@pytest.mark.parametrize("trouble", ["hang", "unplug"])
async def test_a_reader_that_is_gone_after_entering_its_bootloader_is_to_be_updated_again(trouble):
    sim = NurSimulator()
    sim.reboot = lambda: asyncio.get_running_loop().call_soon(getattr(sim, trouble))
    with pytest.raises(ConnectionLost, match=r"not finished; run it again .*power") as caught:
        await update_firmware(sim.url, FirmwareFile(image()))
    assert "URL" not in str(caught.value)


async def test_the_serial_argument_counts_beside_the_urls():
    sim = NurSimulator()
    with pytest.raises(ConnectError, match="serial number OTHER"):
        await update_firmware(
            f"{sim.url}?serial={sim.serial}", FirmwareFile(image()), serial="OTHER"
        )
    assert not sim.flash_writes


@pytest.mark.parametrize(("name", "value"), [("url", None), ("record", 10**6)])
async def test_a_wrong_type_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        await installed_firmware(**{"url": "sim://", name: value})


def test_the_question_says_that_a_reader_is_stuck(cli, tmp_path):
    sim, path = NurSimulator(), tmp_path / "app.bin"
    sim.bootloader = True
    path.write_bytes(whole_image())
    assert "is stuck in its bootloader, and the file has" in cli("firmware", sim.url, path).err


async def test_metratec_is_not_updated():
    with pytest.raises(UnsupportedError):
        await installed_firmware("metratec+sim://")


def test_the_command_asks_first(cli, tmp_path):
    sim, path = NurSimulator(), tmp_path / "app.bin"
    path.write_bytes(whole_image())
    refused = cli("firmware", sim.url, path, stdin="n\n")
    assert refused.status == 1 and "has not run on hardware" in refused.err
    assert read_firmware(path).md5 in refused.err and not sim.flash_writes
    assert cli("firmware", sim.url, path).status == 1  # no answer is no
    done = cli("firmware", sim.url, path, stdin="y\n")
    assert done.status == 0 and "100 % written" in done.err
    assert cli("firmware", sim.url).rows[0]["application"] == "7.13-A"
    assert cli("firmware", "sim://?model=l2", path, "--yes").status == 2
