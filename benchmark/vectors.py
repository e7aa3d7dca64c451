"""Which of the update's kernels the compiler has vectorized, on this processor."""

from __future__ import annotations

import argparse
import re
import sys

import numba

from mcl_localizer.core import estimate, rays, refine, resampling, surfaces, vector_math
from mcl_localizer.core.motion import base, differential
from mcl_localizer.core.sensors import beam, field
from mcl_localizer.pipeline.warmup import warm_up

KERNELS = {
    "noise": vector_math._box_muller,
    "motion": base._move,
    "motion, differential": differential._move,
    "sines": field.place_block,
    "field weights": field._sum_costs,
    "w_min": field._add_floor,
    "rays": rays.cast_rays,
    "beam weights": beam._mix,
    "normalizing": resampling._multiply,
    "resampling": resampling._comb,
    "KLD bins": estimate._fill_bins,
    "cluster moments": estimate._moments,
    "refinement, look-up": surfaces.look_up,
    "refinement, sums": refine._sum_terms,
}


def main(argv: list[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    warm_up()
    scalar = []
    for name, kernel in KERNELS.items():
        options = {key: value for key, value in kernel.targetoptions.items() if key != "nopython"}
        fresh = numba.njit(**options)(kernel.py_func)  # Code from the cache cannot be inspected.
        fresh.compile(kernel.signatures[0])
        lanes = re.findall(r"= (?:fmul|fadd)[a-z ]* <(\d+) x", fresh.inspect_llvm(kernel.signatures[0]))
        print(f"  {name:24}{len(lanes):5} vector operations, up to {max(map(int, lanes), default=0)} lanes wide")
        scalar += [] if lanes else [name]
    if scalar:
        sys.exit(f"Not vectorized: {', '.join(scalar)}")


if __name__ == "__main__":
    main()
