"""Landmark and ceiling files for tests."""

import yaml

from mcl_localizer.files.maps import encode_map
from mcl_localizer.offline.ceiling.mosaic import encode


def write_landmarks(folder, landmarks):
    entries = [
        {"x": x, "y": y, **({"id": name} if name else {})}
        for (x, y), name in zip(landmarks.places.tolist(), landmarks.ids, strict=True)
    ]
    (folder / "landmarks.yaml").write_text(yaml.safe_dump({"landmarks": entries}))
    return str(folder / "landmarks.yaml")


def write_ceiling(folder, ceiling):
    text, picture = encode(ceiling, "ceiling.png")
    (folder / "ceiling.png").write_bytes(picture)
    (folder / "ceiling.yaml").write_text(text)
    return str(folder / "ceiling.yaml")


def write_grid(folder, name, grid):
    """Write a map or a mask, and return the path of its YAML file."""
    description, image = encode_map(grid, f"{name}.png")
    (folder / f"{name}.png").write_bytes(image)
    (folder / f"{name}.yaml").write_bytes(description)
    return folder / f"{name}.yaml"
