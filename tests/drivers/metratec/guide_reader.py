"""A reader whose lines come from metraTec's guide and SDKs. It shares no code with the package."""

import asyncio
import contextlib
import itertools
from dataclasses import dataclass, field

SERIALS = itertools.count()


def crc(text):
    value = 0xFFFF
    for byte in text.encode():
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0x8408 * (value & 1)
    return f"{value:04X}"


@dataclass(eq=False)
class Tag:
    epc: str
    ports: tuple = (0,)
    user: str = "0000"
    tid: str = field(default_factory=lambda: f"E2801105{next(SERIALS):016X}")
    reported: bool = False
    wrong_crc: bool = False
    changes: list = field(default_factory=list)


class GuideReader:
    """`answers` maps the start of a command to the line that it gets instead of being run."""

    mask_pc = None

    def __init__(self, *tags, revision="PULSAR_MX      01000315", answers=()):
        self.tags, self.revision, self.answers = list(tags), revision, dict(answers)
        self.lines = []
        self.powers_sent_at = set()
        self.stored_region = self._rounds = self._writer = None
        self.restart()

    def restart(self):
        """Without a word to the host."""
        self._stop_rounds()
        self.region, self.power, self.mask = self.stored_region, 27, ""
        self.modes = {"SPM"} if self.revision.upper().startswith("DWARF") else set()
        self.port = self.next_port = self.port_count = 0
        self._switch_field(False)

    @contextlib.asynccontextmanager
    async def served(self, query="region=etsi"):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0) as server:
            try:
                yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}?{query}"
            finally:
                self._stop_rounds()

    def say(self, *lines):
        if "CRC" in self.modes:
            lines = [f"{line} {crc(line + ' ')}" for line in lines]
        end = "\n" if "EOF" in self.modes else ""
        self._writer.write(("".join(f"{line}\r" for line in lines) + end).encode("latin-1"))

    async def _serve(self, reader, writer):
        self._writer = writer
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            while True:
                line = (await reader.readuntil(b"\r")).decode()[:-1]
                self.lines.append(line)
                if reply := self._answer(line):
                    self.say(*reply)

    def _answer(self, line):
        if "CRC" in self.modes:
            line, _, given = line.rpartition(" ")
            if given != crc(line + " "):
                return ["CCE"]
        for start, answer in self.answers.items():
            if line.startswith(start):
                return [answer]
        words = line.split()
        if words[0] in ("INV", "RDT", "WDT", "LCK", "KIL"):
            return self._tag_command(words)
        if words[0] == "CNR":
            return self._round(words[1:])
        reply = self._question(words) or self._multiplexer(words) or self._setting(words)
        return reply or ["OK!"]

    def _question(self, words):
        match words:
            case ["BRK"]:
                return ["BRA" if self._stop_rounds() else "NCM"]
            case ["REV"]:
                return [self.revision]
            case ["CFG", "PRP"]:
                return ["OK!", "RXG -2", f"PWR {self.power:02d}"]
            case ["RAP"] if self.port_count:
                return [f"AUT {self.port} {self.port_count}" + " ARP" * ("ARP" in self.modes)]
            case ["RAP"]:
                return [f"MAN {self.port}"]
            case [name]:
                fixed = {"RSN": "2011022213370001", "RHR": "0102", "RQV": "06", "RIR": "03"}
                fixed |= {"RRP": "42 -56", "WAK": "DNS"}
                return [fixed[name]] if name in fixed else None
        return None

    def _multiplexer(self, words):
        match words:
            case ["SAP", "AUT", "OFF"]:
                self.port_count = 0
            case ["SAP", "AUT", count, *_]:
                self.port_count, self.next_port = int(count), 0
            case ["SAP", "MAN", port]:
                self.port_count, self.port = 0, int(port)
            case _:
                return None
        return ["OK!"]

    def _setting(self, words):
        match words:
            case ["EOF"]:
                self.modes.add("EOF")
            case ["CON"]:
                self.modes.add("CRC")
            case ["SET", "EPC" | "TRS" as mode, on] | ["SRI" | "SAP", "SPM" | "ARP" as mode, on]:
                (self.modes.add if on == "ON" else self.modes.discard)(mode)
            case ["STD", region] | ["STD", region, "AWI"]:
                self.region = region
            case ["SRI", "ON"] if not self.region:
                return ["NSS"]
            case ["SRI", on]:
                self._switch_field(on == "ON")
            case ["SET", "MSK", "OFF"]:
                self.mask, self.mask_pc = "", None
            case ["SET", "MSK", "EPC", mask, "10"]:
                self.mask, self.mask_pc = mask[4:], mask[:4]
            case ["SET", "MSK", "EPC", mask, "20"]:
                self.mask, self.mask_pc = mask, None
            case ["CFG", "PWR", dbm]:
                self.power = int(dbm)
            case ["CFG", "SPE" | "LPE" | "PRP", _, *_]:
                return ["UPA"]
            case ["CFG", _] | ["CFG", _, _] | ["VBL" | "HBT" | "SQV" | "SIR", _]:
                pass
            case ["SET", "ACP" | "KLP" | "GTO", _]:
                pass
            case [name, *_]:
                return ["UCO" if name in ("MOD", "RFW") else "UPA"]
        return None

    def _switch_field(self, on):
        self.field_on = on
        if on:
            self.powers_sent_at.add(self.power)
        else:
            for tag in self.tags:
                tag.reported = tag.wrong_crc = False

    def _round(self, words):
        loop = asyncio.get_running_loop()
        self._rounds = loop.call_later(0.05, lambda: self.say(*self._round(words)))
        return self._tag_command(words)

    def _stop_rounds(self):
        rounds, self._rounds = self._rounds, None
        if rounds:
            rounds.cancel()
        return rounds

    def _tag_command(self, words):
        if not self.region:
            return ["NSS"]
        self._switch_field(True)
        if self.port_count:
            self.port, self.next_port = self.next_port, (self.next_port + 1) % self.port_count
        found = [
            tag
            for tag in self.tags
            if self.port in tag.ports and tag.epc.startswith(self.mask) and not tag.wrong_crc
            if self.mask_pc in (None, f"{len(tag.epc) // 4 << 11:04X}")
            if not (tag.reported and "ONT" in words)
        ]
        lines = []
        for tag in found:
            epc, tag.reported = tag.epc, True
            lines += [self._result(tag, words)]
            lines += [epc] * ("EPC" in self.modes) + ["-49"] * ("TRS" in self.modes)
        if "SPM" in self.modes:
            self._switch_field(False)
        return lines + [f"ARP {self.port:02d}"] * ("ARP" in self.modes) + [f"IVF {len(found):03d}"]

    def _result(self, tag, words):
        match words:
            case ["INV", *_]:
                return tag.epc
            case ["RDT", "EPC", "1", "1"]:
                return f"{len(tag.epc) // 4 << 11:04X}"
            case ["RDT", "TID", "0", count]:
                return tag.tid[: 4 * int(count, 16)]
            case ["RDT", "USR", "0", "1"]:
                return tag.user
            case ["WDT", "EPC", "1", data]:
                tag.epc, tag.wrong_crc = data[4:], True
            case ["WDT", "EPC" | "LEN", *_]:
                tag.wrong_crc = True
        tag.changes.append(" ".join(words))
        return "OK!"
