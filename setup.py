from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "mcl_localizer"
MANIFEST = ElementTree.parse(Path(__file__).with_name("package.xml"))


def shared(folder):
    return f"share/{NAME}/{folder}", sorted(str(path) for path in Path(folder).glob("*.*"))


setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    license=MANIFEST.findtext("license"),
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed"], "": ["*.html", "*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        *map(shared, ["launch", "config", "maps"]),
    ],
    python_requires=">=3.10",
    install_requires=[
        "numpy>=1.21",
        "numba>=0.55",
        "transforms3d>=0.3.1",
        "PyYAML>=5.4",
        "Pillow>=9.0",
        "rosbags>=0.11.9",
        "lz4",
        "backports.zstd; python_version < '3.14'",
        "tqdm>=4.57",
        "matplotlib>=3.5",
    ],
    extras_require={"test": ["pytest"]},  # colcon picks its test runner by this
    zip_safe=False,
    entry_points={
        "console_scripts": [
            f"{NAME} = {NAME}.cli.main:main",
            f"{NAME}_node = {NAME}.cli.main:node_main",
        ]
    },
)
