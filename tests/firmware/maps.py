"""Where things are in each image. The names are ours. An address holds for one image only."""

from dataclasses import dataclass
from typing import ClassVar

FLASH, FLASH_SIZE = 0x400000, 0x80000
APPLICATION = 0x410000
RAM, RAM_SIZE = 0x20000000, 0x40000
COMMIT = "ae34314e4d166a62a6d7a4e6c1e137a53bd379b5"


@dataclass(frozen=True)
class Image:
    path: str
    size: int
    sha256: str


@dataclass(frozen=True)
class Platform:
    """An image that runs on an RTOS: NUR2, NUR3 and the NUR2 bootloader."""

    image: Image
    # The start-up code copies this much from here to the start of RAM.
    data: tuple[int, int]
    # The image's own functions, which the emulator calls in place of its tasks.
    init: int
    announce: int
    receive: int
    handle_requests: int
    background: int
    requests_done: int
    send_ring: int
    # Replaced by stand-ins.
    ticks: int
    sleep: int
    wake_sender: int
    flash_write: int
    flash_erase: int
    jump_to_image: int
    returns_one: dict[str, int]
    returns_zero: dict[str, int]


@dataclass(frozen=True)
class Application:
    """What NUR2 and NUR3 have beyond the platform."""

    # The image's own functions and variables.
    init_log: int
    log_ring: int
    send_log: int
    supply_interrupt: int
    current_antenna: int
    cancel: int
    cancelled: int
    callbacks: int
    thermometer: int
    # Replaced by stand-ins.
    radio_init: int
    pin_events: int
    pin_read: int
    pin_write: int
    pin_configure: int
    # A tag operation is the image's own up to the first address, and again from the second.
    air: tuple[int, int]
    cancel_slot: int
    # NUR3 has four more bytes at the start of a tag operation's parameters.
    shift: int
    # How much of a word address the image hands to the radio chip.
    address_layout: str


NUR2_LOADER = Platform(
    Image(
        "NUR2-1W-bootloader-v2.1-A/NUR2-1W_LOADER_v2.1-A.bin",
        53268,
        "62f51e561ca6beec998a2cae2c772379e8a5415248a6954b1e680167645c2d36",
    ),
    data=(0x400234, 0xCDE0),
    init=0x20001D5C,
    announce=0x20007218,
    receive=0x20007BD4,
    handle_requests=0x20007CC4,
    background=0x20001CB0,
    requests_done=0x20007D28,
    send_ring=0x2001EC2C,
    ticks=0x20002050,
    sleep=0x2000023C,
    wake_sender=0x20002180,
    flash_write=0x200051A0,
    flash_erase=0x20005168,
    jump_to_image=0x20001F7C,
    returns_one={
        "queue_receive": 0x20005D04,
        "queue_send": 0x20005AB0,
        "create_queue": 0x20005A10,
        "create_mutex": 0x20005BEC,
        "create_task": 0x20005EF8,
    },
    returns_zero={
        "set_priority": 0x2000205C,
        "log": 0x2000207C,
        "uart_init": 0x20000BA8,
        "usb_init": 0x200014A0,
        "usb_set_receiver": 0x200014D0,
    },
)
# Left in flash for the bootloader's first start, as in production: this word, then the size.
NUR2_FIRST_START = (0x478000, 0xA51122A5)

NUR2 = Platform(
    Image(
        "NUR2-1W-application-v7.12/NUR2-1W_APP_v7.12-B.bin",
        136536,
        "b2c7398b79171808b1377f2fa7adfa71c56e1a0760e83b4db752e1d8f5d4bca1",
    ),
    data=(0x42E9B8, 0x2BA0),
    init=0x412B9C,
    announce=0x420E1C,
    receive=0x41D5BC,
    handle_requests=0x41D700,
    background=0x4211B0,
    requests_done=0x41D79C,
    send_ring=0x20019004,
    ticks=0x412EE0,
    sleep=0x20000150,
    wake_sender=0x412FF4,
    flash_write=0x4160BC,
    flash_erase=0x416084,
    jump_to_image=0x412E00,
    returns_one={
        "queue_receive": 0x416B58,
        "queue_send": 0x416904,
        "create_queue": 0x416864,
        "create_mutex": 0x416A40,
        "create_task": 0x416D4C,
    },
    returns_zero={
        "set_priority": 0x412EEC,
        "wake_handler": 0x412A58,
        "uart_init": 0x4114B4,
        "usb_init": 0x41212C,
        "usb_set_receiver": 0x412184,
        "chip_ping": 0x417A60,
        "chip_write_register": 0x41AF98,
        "chip_command": 0x41B45C,
        "chip_set_filters": 0x41BBF4,
        "chip_set_profile": 0x41B6F8,
        "chip_await_packets": 0x41B398,
    },
)
NUR2_APPLICATION = Application(
    init_log=0x411DFC,
    log_ring=0x20004904,
    send_log=0x41D520,
    supply_interrupt=0x412B70,
    current_antenna=0x423FE0,
    cancel=0x4179B4,
    cancelled=0x200174CC,
    callbacks=0x200190AC,
    thermometer=0x2001F3F8,
    radio_init=0x41975C,
    pin_events=0x412940,
    pin_read=0x4128E4,
    pin_write=0x412910,
    pin_configure=0x412568,
    air=(0x41AB90, 0x41ABAC),
    cancel_slot=0x14,
    shift=0,
    address_layout="H",
)
NUR2_CHIP_READ_REGISTER = 0x41AF40
NUR2_CHIP_RESULT = 0x20016690
# The radio chip's results that the image turns into these statuses.
NUR2_CHIP_ERRORS = {0: 0, 0x60: 0x001, 0x61: 0x309, 0x62: 0x336}

NUR3 = Platform(
    Image(
        "NURV3-APP_v17.1-E/MOD_NUR3_APP_v17.1-E.bin",
        354588,
        "da10386e1845050768d55fe40cc05354738b0ace47c657584fefa41acfbd662c",
    ),
    data=(0x464EF0, 0x1A30),
    init=0x413AB4,
    announce=0x42D580,
    receive=0x432D98,
    handle_requests=0x432EBC,
    background=0x42D3C4,
    requests_done=0x432F30,
    send_ring=0x2001C8F0,
    ticks=0x413E6C,
    sleep=0x20000220,
    wake_sender=0x4144AC,
    flash_write=0x4173CC,
    flash_erase=0x417394,
    jump_to_image=0x413D70,
    returns_one={
        "queue_receive": 0x417E60,
        "queue_send": 0x417C0C,
        "create_queue": 0x417B6C,
        "create_mutex": 0x417D48,
        "create_task": 0x418054,
    },
    returns_zero={
        "set_priority": 0x413E78,
        "wake_handler": 0x4139A8,
        "uart_init": 0x4121C4,
        "usb_init": 0x412E98,
        "usb_set_receiver": 0x412EF0,
        "chip_power": 0x41F8F0,
        "chip_carrier": 0x42201C,
        "chip_measure_reflection": 0x423A28,
        "chip_scan_channel": 0x423B7C,
        "chip_test_mode": 0x4238D0,
        "chip_remove_event": 0x426AE8,
        "chip_flush_events": 0x421204,
        "chip_is_transmitting": 0x41D0F4,
        "chip_stop_transmitting": 0x41D248,
    },
)
NUR3_APPLICATION = Application(
    init_log=0x412B4C,
    log_ring=0x200033A4,
    send_log=0x432CFC,
    supply_interrupt=0x413A88,
    current_antenna=0x42A2B4,
    cancel=0x41EA4C,
    cancelled=0x200117A4,
    callbacks=0x200119D4,
    thermometer=0x20022A84,
    radio_init=0x41F98C,
    pin_events=0x413880,
    pin_read=0x413814,
    pin_write=0x413848,
    pin_configure=0x413408,
    air=(0x42151A, 0x421798),
    cancel_slot=0x1C,
    shift=4,
    address_layout="I",
)
# A tag operation asks here whether the chip is up, and has the answer in r3 from there.
NUR3_CHIP_CHECK = (0x421380, 0x421384)
NUR3_HANDLE_CHIP_EVENT = 0x4201E4
NUR3_PRINT_CHIP_EVENT = 0x41EBC4


class Operation:
    """Offsets in a tag operation's parameters on NUR2. NUR3 shifts the first group."""

    SELECT_STATE, SESSION, TARGET, Q = 0x04, 0x05, 0x06, 0x07
    FILTERS, FILTER_COUNT, STATUS, STOP_AFTER = 0x08, 0x0C, 0x10, 0x14
    FOUND, ROUNDS, KIND, PASSWORD, BANK = 0x1C, 0x20, 0x31, 0x34, 0x38
    SHIFTED_BELOW = 0x40
    ADDRESS, WORDS, TAG_ERROR, DATA, DATA_SIZE = 0x40, 0x48, 0x4C, 0x50, 0x54
    LOCK_MASK, LOCK_ACTION, PERMALOCK = 0x5A, 0x5C, 0x70
    FILTER_SIZE, PERMALOCK_MASKS = 0x38, 0x0A


class L2:
    """The L2 image has no RTOS. It runs its own start-up code and main loop."""

    IMAGE = Image(
        "NUR-L2-application-v5.16/NUR-L2-application-v5.16-A.bin",
        106572,
        "e1ff796c95ff9fb79ae502ea185fde20150201fb5ddac48dcdb6156d1ec89ba5",
    )
    # The image's own functions and variables.
    START = 0x4100D0
    RECEIVE = 0x41F55C
    INVENTORY = 0x418030
    AFTER_INVENTORY_SLOT = 0x4182BA
    TICKS = 0x20000B38
    INPUT_WAITING = 0x20000AFE
    ANTENNA = 0x200006B4
    # Each pin has a record, with one description as an input and one as an output.
    PINS, PIN_SIZE, PIN_COUNT, PIN_DESCRIPTIONS = 0x200006CC, 52, 5, (0x1C, 0x28)
    # Replaced by stand-ins.
    SLEEP_MS, SLEEP_US = 0x41404E, 0x41400A
    UART_POLL, UART_PEEK, UART_SEND = 0x416518, 0x4164E4, 0x4165C0
    FLASH_WRITE_PAGE = 0x4100F0
    RESTART = 0x415390
    PIN_READ, PIN_LOW, PIN_HIGH = 0x41F85C, 0x41F6C4, 0x41F8F8
    SELECT, QUERY, SLOT, AIR_EXCHANGE = 0x4189FC, 0x41887C, 0x41143A, 0x4119DC
    RETURNS_ONE: ClassVar = {
        "chip_init": 0x4111B0,
        "chip_await_carrier": 0x4107F4,
        "chip_tune_in": 0x410536,
    }
    RETURNS_ZERO: ClassVar = {
        "read_clocks": 0x420CD0,
        "uart_set_clock": 0x416674,
        "two_wire_init": 0x423260,
        "find_port_expander": 0x423B68,
        "chip_read_register": 0x41236A,
        "chip_write_register": 0x4122C8,
        "chip_command": 0x412268,
    }
