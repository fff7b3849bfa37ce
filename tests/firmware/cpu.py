"""A Cortex-M processor in Unicorn, where Python functions can stand in for the image's."""

import struct

import unicorn as uc
from maps import FLASH, FLASH_SIZE, RAM, RAM_SIZE
from unicorn import arm_const as arm

PERIPHERALS, PERIPHERALS_SIZE = 0x40000000, 0x200000
SYSTEM_CONTROL, SYSTEM_CONTROL_SIZE = 0xE0000000, 0x100000
# Memory that the real processor lacks, for what the emulator hands to the image.
SPARE, SPARE_SIZE = 0x30000000, 0x10000
SPARE_CODE, SPARE_CODE_SIZE = 0x10000000, 0x1000
RETURN = SPARE_CODE
STACK_TOP = RAM + RAM_SIZE
STACK_GAP = 256
# So many instructions without reaching a stand-in: the image is waiting for hardware.
STUCK = 50_000_000
REGISTERS = [getattr(arm, f"UC_ARM_REG_R{number}") for number in range(13)]


class Crash(Exception):
    """The image reached hardware that has no stand-in."""


class Cpu:
    def __init__(self, flash):
        self._uc = uc.Uc(uc.UC_ARCH_ARM, uc.UC_MODE_THUMB | uc.UC_MODE_MCLASS)
        self._uc.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        self._uc.mem_map_ptr(FLASH, FLASH_SIZE, uc.UC_PROT_ALL, flash)
        self._uc.mem_map(RAM, RAM_SIZE)
        self._uc.mem_map(SPARE, SPARE_SIZE)
        self._uc.mem_map(SPARE_CODE, SPARE_CODE_SIZE)
        self._uc.mem_map(SYSTEM_CONTROL, SYSTEM_CONTROL_SIZE)
        # Every peripheral register reads as all ones, so every "ready" bit is set.
        self._uc.mmio_map(
            PERIPHERALS, PERIPHERALS_SIZE, lambda *_: 0xFFFFFFFF, None, lambda *_: None, None
        )
        self._uc.reg_write(arm.UC_ARM_REG_SP, STACK_TOP)
        self._stand_ins = {}
        self._reached = None

    def read(self, address, size):
        return bytes(self._uc.mem_read(address, size))

    def write(self, address, data):
        self._uc.mem_write(address, bytes(data))

    def unpack(self, layout, address):
        return struct.unpack("<" + layout, self.read(address, struct.calcsize("<" + layout)))

    def get(self, address, layout="I"):
        return self.unpack(layout, address)[0]

    def put(self, address, value, layout="I"):
        self.write(address, struct.pack("<" + layout, value))

    def register(self, number):
        return self._uc.reg_read(REGISTERS[number])

    def set_register(self, number, value):
        self._uc.reg_write(REGISTERS[number], value & 0xFFFFFFFF)

    @property
    def caller(self):
        return self._uc.reg_read(arm.UC_ARM_REG_LR) & ~1

    def stack_arguments(self, count):
        return self.unpack(f"{count}I", self._uc.reg_read(arm.UC_ARM_REG_SP))

    def replace(self, address, function, resume=None):
        """Run `function(r0, r1, r2, r3)` at `address`; return its result, or go to `resume`."""
        self._stand_ins[address] = function, resume
        self._uc.hook_add(uc.UC_HOOK_CODE, self._stop, begin=address, end=address)

    def replace_all(self, addresses, result):
        for address in addresses.values():
            self.replace(address, lambda *_: result)

    def watch(self, address, function):
        """Call `function()` before the image's own code at `address`."""
        self._uc.hook_add(uc.UC_HOOK_CODE, lambda *_: function(), begin=address, end=address)

    def supply(self, address, function):
        """Store `function()` in the word at `address` whenever the image reads it."""

        def refresh(*_):
            self.put(address, function())

        self._uc.hook_add(uc.UC_HOOK_MEM_READ, refresh, begin=address, end=address)

    def call(self, address, *arguments):
        """Call a function of the image. A stand-in may do so too, much as an interrupt would."""
        context = self._uc.context_save()
        stack = self._uc.reg_read(arm.UC_ARM_REG_SP)
        self._uc.reg_write(arm.UC_ARM_REG_SP, (stack - STACK_GAP) & ~7)
        self._uc.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        for number, value in enumerate(arguments):
            self.set_register(number, value)
        while address != RETURN:
            address = self._run(address)
        result = self.register(0)
        self._uc.context_restore(context)
        return result

    def _run(self, address):
        """Run up to the next stand-in and through it. Gives the address to go on at."""
        self._reached = None
        try:
            self._uc.emu_start(address | 1, RETURN, count=STUCK)
        except uc.UcError as error:
            raise Crash(f"{error} {self._where()}") from None
        if self._reached is None:
            if self._uc.reg_read(arm.UC_ARM_REG_PC) != RETURN:
                raise Crash(f"stuck {self._where()}")
            return RETURN
        function, resume = self._stand_ins[self._reached]
        try:
            result = function(*map(self.register, range(4)))
        except uc.UcError as error:
            raise Crash(f"{error} in the stand-in {self._where()}") from None
        if result is not None:
            self.set_register(0, result)
        return resume or self.caller

    def _stop(self, _uc, address, *_):
        self._reached = address
        self._uc.emu_stop()

    def _where(self):
        return f"at {self._uc.reg_read(arm.UC_ARM_REG_PC):#x}, called from {self.caller:#x}"
