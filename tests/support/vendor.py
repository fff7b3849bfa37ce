"""Nordic ID's C library from the `nurapi` wheel, through ctypes."""

import contextlib
import ctypes
import importlib.util
import platform
from pathlib import Path

AVAILABLE = (platform.system(), platform.machine()) == ("Linux", "x86_64")
STREAM_EVENT = 11
CALLBACK = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_uint32, ctypes.c_int, ctypes.c_void_p, ctypes.c_int
)


class Tag(ctypes.Structure):
    _fields_ = (
        ("time", ctypes.c_uint16),
        ("rssi", ctypes.c_int8),
        ("scaled", ctypes.c_int8),
        ("khz", ctypes.c_uint32),
        ("pc", ctypes.c_uint16),
        ("channel", ctypes.c_uint8),
        ("antenna", ctypes.c_uint8),
        ("epc_length", ctypes.c_uint8),
        ("epc", ctypes.c_uint8 * 64),
        ("data_length", ctypes.c_uint8),
        ("data", ctypes.c_uint8 * 64),
        ("xpc1", ctypes.c_uint16),
        ("xpc2", ctypes.c_uint16),
    )


class Vendor:
    """`vendor.Ping(None)` calls `NurApiPing(handle, None)`, and returns its result code."""

    def __init__(self):
        package = Path(importlib.util.find_spec("nurapi").origin).parent
        self._library = ctypes.CDLL(str(package / "lib/linux/libNurApix64.so"))
        self._library.NurApiCreate.restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(self._library.NurApiCreate())
        self._array = (Tag * 2048)()

    def __getattr__(self, name):
        function = getattr(self._library, f"NurApi{name}")
        call = vars(self)[name] = lambda *arguments: function(self._handle, *arguments)
        return call

    def on_event(self, handler):
        self._callback = CALLBACK(lambda handle, at, kind, data, length: handler(kind, data))
        self.SetNotificationCallback(self._callback)

    def take_array(self):
        """Empty the library's storage. Gives an array of `Tag`, and how many are filled."""
        count = ctypes.c_int()
        self.LockTagStorage(1)
        self.GetTagCount(ctypes.byref(count))
        if count.value:  # clearing empty storage would send a command
            if count.value > len(self._array):
                self._array = (Tag * count.value)()
            self.GetAllTagDataEx(self._array, ctypes.byref(count), ctypes.sizeof(Tag))
            self.ClearTags()
        self.LockTagStorage(0)
        return self._array, count.value

    def take_tags(self):
        """The same as one tuple per tag."""
        array, count = self.take_array()
        return [
            (bytes(t.epc)[: t.epc_length], t.rssi, t.antenna, t.khz, t.pc, t.time)
            for t in array[:count]
        ]


@contextlib.contextmanager
def vendor_library(url):
    vendor = Vendor()
    try:
        if url.startswith("tcp://"):
            host, port = url.removeprefix("tcp://").split(":")
            assert vendor.ConnectSocket(host.encode(), int(port)) == 0
        else:
            assert vendor.ConnectSerialPortEx(url.encode(), 115200) == 0
        yield vendor
    finally:
        vendor.Disconnect()
        vendor.Free()
