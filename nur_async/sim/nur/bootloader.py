"""Writing an application, as NUR2's bootloader does. The other models are taken to do the same."""

import re
import zlib
from dataclasses import replace

from nur_async.drivers.nur.wire import firmware
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.drivers.nur.wire.system import Version
from nur_async.sim.nur.module import Handlers, Module, Refusal
from nur_async.sim.nur.program import Steps, Wait

_BAD_CRC_SECONDS = 1.0
_VERSION = re.compile(r"([0-9]{1,2})\.([0-9]{1,2})-([A-Z])")


def write_page(module: Module, request: Fields) -> Steps[int]:
    flash, place = module.flash, request["page"] - firmware.FIRST_APPLICATION_PAGE
    page = firmware.scrambled(request["data"], request["crc"])
    if zlib.crc32(page) != request["crc"]:
        yield Wait(_BAD_CRC_SECONDS)
        raise Refusal(Status.PARAMETER_CRC)
    if not 0 <= place < firmware.MAX_IMAGE_BYTES // firmware.PAGE_SIZE:
        raise Refusal(Status.BAD_PARAMETER)
    if not place:  # the first page erases the whole application
        flash.write("application", always=True, pages={})
    flash.pages[place] = page
    flash.has_application = flash.starts_application = False
    return int(request["page"])


def validate(module: Module, request: Fields) -> Steps[None]:
    """Accept any image whose CRC is right, as the real bootloader does."""
    flash, size = module.flash, min(request["size"], firmware.MAX_IMAGE_BYTES)
    erased, places = b"\xff" * firmware.PAGE_SIZE, range(size // firmware.PAGE_SIZE + 1)
    image = b"".join(flash.pages.get(place, erased) for place in places)[:size]
    if zlib.crc32(image) != request["crc"]:
        yield Wait(_BAD_CRC_SECONDS)
        raise Refusal(Status.PARAMETER_CRC)
    flash.write("validation", always=True, has_application=True, starts_application=True)
    for info in firmware.markers_in(image):
        if found := _VERSION.fullmatch(info.version):
            version = Version(int(found[1]), int(found[2]), found[3])
            module.board.model = replace(module.model, firmware=version)


HANDLERS: Handlers = {firmware.WRITE_PAGE: write_page, firmware.VALIDATE_APPLICATION: validate}
