"""Report which of the filter update's kernels the compiler has vectorized on this processor."""

from __future__ import annotations

import argparse
import pkgutil
import re
import sys
import tempfile

import numba

KERNELS = {
    "noise": "numerics.vector_math._box_muller",
    "motion": "motion.base._move",
    "motion, differential": "motion.differential._move",
    "sines": "maps.rays.place_block",
    "field weights": "sensors.laser.field._sum_costs",
    "w_min": "sensors.laser.field._add_floor",
    "rays": "maps.rays.cast_rays",
    "beam weights": "sensors.laser.beam._sum_log_mixture",
    "normalizing": "particles.resampling._multiply",
    "resampling": "particles.resampling._systematic_indices",
    "KLD bins": "particles.clusters._fill_bins",
    "cluster moments": "particles.clusters._moments",
    "refinement, look-up": "sensors.laser.surfaces.interpolate_distances",
    "refinement, sums": "sensors.laser.refinement._sum_terms",
}


def main(argv: list[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    with tempfile.TemporaryDirectory() as numba.config.CACHE_DIR:  # Code from a cache cannot be inspected.
        warmup = pkgutil.resolve_name("mcl_localizer.compiling.warmup")
        warmup.warm_up(*warmup.EVERY_MODEL)
    scalar = []
    for name, path in KERNELS.items():
        kernel = pkgutil.resolve_name(f"mcl_localizer.core.{path}")
        lanes = re.findall(r"= (?:fmul|fadd)[a-z ]* <(\d+) x", kernel.inspect_llvm(kernel.signatures[0]))
        print(f"  {name:24}{len(lanes):5} vector operations, up to {max(map(int, lanes), default=0)} lanes wide")
        scalar += [] if lanes else [name]
    if scalar:
        sys.exit(f"Not vectorized: {', '.join(scalar)}")


if __name__ == "__main__":
    main()
