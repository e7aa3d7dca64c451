"""The demo's warehouse as files: three days to survey, and a fourth on which to try the result."""

from __future__ import annotations

from pathlib import Path

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.files.atomic import OutputFiles
from mcl_localizer.files.maps import encode_map
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.bags.records import SCAN
from mcl_localizer.offline.bags.writing import write_bag
from mcl_localizer.offline.demo.files import HEADER_LINE, WAREHOUSE_BAGS
from mcl_localizer.offline.replay.trajectory import tum_line
from mcl_localizer.offline.simulator import warehouse

_SHIFT_M = (0.2, 0.0)  # Chosen: on the last day, the mapped pallets stand this far from their places.
_MIN_INTENSITY = 125  # Derived: between the simulated laser's walls and its reflectors.


def save(folder: Path, seed: int) -> list[list[str]]:
    """Write the map, the bags and the last one's true path. Return the arguments of the commands to try."""
    grid = Grid(warehouse.cells(seed), warehouse.RESOLUTION, warehouse.ORIGIN)
    text, image = encode_map(grid, "map.png")
    *surveyed, later = (str(folder / name) for name in WAREHOUSE_BAGS)
    last = warehouse.drive(seed, len(WAREHOUSE_BAGS), [pallet + _SHIFT_M for pallet in warehouse.stock(seed, 0)])
    records = list(last.records())
    stamps = [stamp_of(record.message) for record in records if record.type == SCAN]
    truth = "".join(map(tum_line, stamps, last.truth(stamps))).encode()
    with OutputFiles() as files:
        for name, content in {"map.yaml": HEADER_LINE + text, "map.png": image, "reference.tum": truth}.items():
            files.open(folder / name, binary=True).write(content)
    for day, path in enumerate(surveyed, start=1):
        write_bag(Path(path), warehouse.drive(seed, day).records(), compressed=True)
    write_bag(Path(later), records, compressed=True)

    old, new, mask, listed = (str(folder / f"{name}.yaml") for name in ("map", "new_map", "mask", "reflectors"))
    outputs = ["--updated-map", new, "--mask", mask, "--reflectors", listed, "--report", str(folder / "site.html")]
    replay = ["replay", later, "--reference", str(folder / "reference.tum")]
    settings = f"ignore_mask_file:={mask}", f"landmarks_file:={listed}", f"reflector_min_intensity:={_MIN_INTENSITY}"
    return [
        [*replay, "--map", old],
        ["survey", *surveyed, "--map", old, *outputs],
        [*replay, "--map", new, *(word for setting in settings for word in ("-p", setting))],
    ]
