"""Each firmware's regions, as command 0x24 lists them."""

from typing import TypeAlias

from nur_async.drivers.nur.wire.setup import Region, RegionInfo

GAP = "NA"
"""The name of a numbered region that the firmware lists but does not take."""

# The first channel and the spacing in kHz, the channel count, the time on each in ms, the name.
_Plans: TypeAlias = dict[int, tuple[int, int, int, int, str]]

_CHINA = "People's Republic of China (UB)"
_SHARED: _Plans = {
    0: (865_700, 600, 4, 1500, "Europe"),
    1: (902_750, 500, 50, 400, "North-America"),
    2: (920_625, 250, 16, 400, _CHINA),
    3: (919_500, 500, 7, 400, "Malaysia"),
    4: (915_500, 500, 26, 400, "Brazil"),
    5: (920_500, 500, 11, 400, "Australia"),
    6: (922_000, 500, 16, 400, "New Zealand"),
    7: (916_800, 1200, 18, 400, GAP),
    8: (918_000, 1200, 3, 400, "Japan"),
    9: (917_300, 600, 6, 400, "Korea"),
    10: (865_700, 600, 3, 1500, "India"),
    11: (866_300, 600, 3, 1500, "Russia"),
    12: (920_250, 500, 10, 400, "Vietnam"),
    13: (920_250, 500, 10, 400, "Singapore"),
    14: (920_250, 500, 10, 400, "Thailand"),
    15: (918_250, 500, 4, 400, "Philippines"),
    16: (867_700, 200, 2, 1500, "Morocco"),
    17: (915_250, 500, 26, 400, "Peru"),
    18: (916_300, 0, 1, 400, "Israel"),
    19: (920_250, 500, 10, 400, "Hong Kong"),
    20: (920_250, 500, 10, 400, "Bahrain"),
    21: (922_250, 500, 12, 400, "Taiwan"),
    22: (915_600, 200, 17, 400, "South Africa"),
    23: (920_250, 500, 6, 1500, "Indonesia"),
}
_L2: _Plans = _SHARED | {
    1: (902_250, 500, 52, 383, "North-America"),
    7: (916_800, 1200, 18, 1000, "Japan 250mW LBT"),
    8: (918_000, 1200, 3, 1000, "Japan"),
    9: (917_300, 600, 6, 1000, "Korea LBT"),
    10: (865_700, 600, 3, 1000, "India"),
    18: (916_000, 0, 1, 1000, "Israel"),
}
_NUR2: _Plans = _SHARED | {
    24: (865_700, 600, 4, 1500, GAP),
    25: (916_300, 0, 1, 100, "Israel_2"),
}
_NUR3: _Plans = _NUR2 | {
    0: (865_700, 600, 4, 4000, "Europe"),
    1: (902_750, 500, 50, 430, "North-America"),
    2: (920_625, 1000, 4, 2000, _CHINA),
    3: (919_250, 500, 8, 400, "Malaysia"),
    4: (902_750, 500, 35, 400, "Brazil"),
    5: (920_250, 500, 10, 400, "Australia"),
    6: (922_250, 500, 10, 400, "New Zealand"),
    7: (0, 0, 0, 0, GAP),
    8: (916_800, 1200, 4, 4000, "Japan"),
    10: (865_100, 600, 4, 4000, "India"),
    11: (916_200, 1200, 4, 4000, "Russia"),
    12: (918_750, 500, 8, 400, "Vietnam"),
    15: (918_250, 500, 4, 4000, "Philippines"),
    16: (0, 0, 0, 0, GAP),
    17: (916_250, 500, 23, 400, "Peru"),
    18: (916_300, 0, 1, 4000, "Israel"),
    21: (920_750, 500, 14, 400, "Taiwan"),
    23: (920_750, 500, 4, 400, "Indonesia"),
    24: (916_300, 1200, 3, 4000, "Europe Upper"),
    26: (913_250, 500, 12, 430, "Chile"),
}


def _listed(plans: _Plans) -> dict[int, RegionInfo]:
    return {number: RegionInfo(Region(number), *plan) for number, plan in plans.items()}


FIRST = _listed({number: _L2[number] for number in range(7)})
L2, NUR2, NUR3 = _listed(_L2), _listed(_NUR2), _listed(_NUR3)
