"""Stand-ins for the L2 image: the UART, the clock, the flash driver, the pins and the air."""

import time

from cpu import SPARE, Cpu
from field import RSSI_DBM, Silence, TagError, bits_of
from maps import FLASH, L2

INPUT, UNWANTED = SPARE, SPARE + 0x8000
PAGE_SIZE, UART_BUFFER = 256, 512
POLL_SECONDS = 0.001
SLOTS_LEFT = 6  # the register in which the image's inventory counts down a round's slots
OK, NO_ANSWER, TAG_ERROR = 0, -1, -8
# Every random number and handle is zero, so that cover coding changes nothing.
HANDLE = bytes(2)
REQ_RN, READ, WRITE, KILL, LOCK, ACCESS, BLOCK_WRITE, BLOCK_ERASE, PERMALOCK = range(0xC1, 0xCA)


class AirCommand:
    """The bits of a Gen2 command, read from the front."""

    def __init__(self, data):
        self._bits = bits_of(data)

    def number(self, width):
        field, self._bits = self._bits[:width], self._bits[width:]
        return int(field or "0", 2)

    def place(self):
        """A bank, and an address in blocks of seven bits."""
        bank, address, more = self.number(2), 0, True
        while more:
            more, address = self.number(1), address << 7 | self.number(7)
        return bank, address

    def words(self, count):
        return self.number(16 * count).to_bytes(2 * count, "big")


class L2Module:
    faults = ()

    def __init__(self, bench):
        self.bench, self.cpu = bench, Cpu(bench.flash)
        self._started, self._input = time.monotonic(), b""
        self._participants, self._session, self._round = [], 0, None
        self._tag = self._first_half = None
        cpu = self.cpu
        cpu.replace_all(L2.RETURNS_ONE, 1)
        cpu.replace_all(L2.RETURNS_ZERO, 0)
        cpu.supply(L2.TICKS, lambda: int((time.monotonic() - self._started) * 1000))
        cpu.watch(L2.INVENTORY, self._begin_inventory)
        for address, stand_in in {
            L2.SLEEP_MS: lambda ms, *_: self._sleep(ms / 1000),
            L2.SLEEP_US: lambda *_: None,
            L2.UART_POLL: self._poll,
            L2.UART_PEEK: self._peek,
            L2.UART_SEND: self._send,
            L2.FLASH_WRITE_PAGE: self._write_page,
            L2.RESTART: lambda *_: bench.restart(FLASH),
            L2.PIN_READ: lambda pin, *_: bench.pins.get(self._pin(pin), False),
            L2.PIN_LOW: lambda pin, *_: self._drive(pin, False),
            L2.PIN_HIGH: lambda pin, *_: self._drive(pin, True),
            L2.SELECT: self._select,
            L2.QUERY: self._query,
            L2.SLOT: self._slot,
            L2.AIR_EXCHANGE: self._exchange,
        }.items():
            cpu.replace(address, stand_in)

    def run(self):
        self.cpu.call(L2.START)

    def pin_changed(self, pin):
        """The image polls its pins."""

    def _wait(self, seconds):
        self._input += self.bench.poll(seconds)

    def _sleep(self, seconds):
        end = time.monotonic() + seconds
        while self.bench.is_ready and (left := end - time.monotonic()) > 0:
            self._wait(left)

    def _poll(self, *_):
        self.bench.ready()
        self._wait(0 if self._input else POLL_SECONDS)
        if data := self._input[:UART_BUFFER]:
            self._input = self._input[UART_BUFFER:]
            self.cpu.write(INPUT, data)
            self.cpu.call(L2.RECEIVE, INPUT, len(data))

    def _peek(self, *_):
        """The image asks this before each slot of a stream's round."""
        if self._input:
            self.cpu.put(L2.INPUT_WAITING, 1, "B")

    def _send(self, source, size, *_):
        data = self.cpu.read(source, size)
        while data := data[self.bench.send(data) :]:
            self._wait(POLL_SECONDS)

    def _write_page(self, page, source, *_):
        address, data = FLASH + page * PAGE_SIZE, self.cpu.read(source, PAGE_SIZE)
        if data != self.cpu.read(address, PAGE_SIZE):  # as the image's own driver does
            self.cpu.write(address, data)
            self.bench.note_flash("wrote", address, PAGE_SIZE)
        return 1

    def _pin(self, address):
        pin, rest = divmod(address - L2.PINS, L2.PIN_SIZE)
        return pin if rest in L2.PIN_DESCRIPTIONS and 0 <= pin < L2.PIN_COUNT else None

    def _drive(self, address, high):
        """The image drives every pin low as it starts, which a sensor on that pin outlasts."""
        if (pin := self._pin(address)) not in (None, *self.bench.held_pins):
            self.bench.pins[pin] = high

    def _begin_inventory(self):
        self._round = None

    def _select(self, flag, action, bank, _):
        low, high, mask, bits = self.cpu.stack_arguments(4)
        mask = bits_of(self.cpu.read(mask, (bits + 7) // 8))[:bits] if bits else ""
        self.bench.field.select(flag, action, bank, high << 32 | low, mask)
        return 1

    def _query(self, _command, target, _q, select_state):
        (self._session,) = self.cpu.stack_arguments(1)
        field, antenna = self.bench.field, self.cpu.get(L2.ANTENNA, "B")
        field.power_up()
        self._participants = field.query(antenna, self._session, target, select_state)
        return 1

    def _slot(self, reply, epc_size, *_):
        _more, rssi = self.cpu.stack_arguments(2)
        in_inventory = self.cpu.caller == L2.AFTER_INVENTORY_SLOT
        self._tag = tag = self._next_in_round() if in_inventory else self._single()
        if not tag:
            return NO_ANSWER
        tag.answer(self._session)
        self._first_half = None
        self.cpu.write(reply, tag.pc.to_bytes(2, "big") + tag.epc)
        self.cpu.put(epc_size or UNWANTED, len(tag.epc))
        self.cpu.put(rssi or UNWANTED, RSSI_DBM, "b")
        return OK

    def _single(self):
        self._sleep(POLL_SECONDS)
        return self._participants[0] if self._participants else None

    def _next_in_round(self):
        """An inventory's first round has as many slots as it needs, whatever Q. Others have one."""
        if self._round is None:
            self._round = self.bench.field.schedule(self._participants)
        tag = None
        if self._round:
            self._wait(max(self._round[0][0] - time.monotonic(), 0))
            if self._round[0][0] <= time.monotonic():
                tag = self._round.pop(0)[1]
        self.cpu.set_register(SLOTS_LEFT, bool(self._round))
        return tag

    def _exchange(self, _mode, command, bits, reply):
        reply_size, *_ = self.cpu.stack_arguments(1)
        try:
            if not self._tag or not reply:
                raise Silence
            data = self._answer(self._tag, AirCommand(self.cpu.read(command, (bits + 7) // 8)))
        except Silence:
            return NO_ANSWER
        except TagError as error:
            self.cpu.put(reply, error.code, "B")
            return TAG_ERROR
        self.cpu.write(reply, (data or b"") + HANDLE)
        self.cpu.put(reply_size, len(data or b"") + len(HANDLE))
        return OK

    def _answer(self, tag, command):
        code = command.number(8)
        if code == READ:
            return tag.read(*command.place(), command.number(8))
        if code == WRITE:
            return tag.write(*command.place(), command.words(1))
        if code == BLOCK_WRITE:
            return tag.write(*command.place(), command.words(command.number(8)))
        if code == BLOCK_ERASE:
            return tag.write(*command.place(), bytes(2 * command.number(8)))
        if code == LOCK:
            return tag.lock(command.number(10), command.number(10))
        if code in (ACCESS, KILL):
            return self._half_of_password(tag.access if code == ACCESS else tag.kill, command)
        if code == PERMALOCK:
            return self._permalock(tag, command)
        if code != REQ_RN:
            raise Silence
        return None

    def _half_of_password(self, use, command):
        first, self._first_half = self._first_half, command.number(16)
        if first is not None:
            password, self._first_half = first << 16 | self._first_half, None
            use(password)

    def _permalock(self, tag, command):
        _reserved, setting = command.number(8), command.number(1)
        (bank, start), count = command.place(), command.number(8)
        if setting:
            return tag.permalock(bank, start, [command.number(16) for _ in range(count)])
        return b"".join(mask.to_bytes(2, "big") for mask in tag.permalocks(bank, start, count))
