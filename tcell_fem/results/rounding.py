"""How many digits a saved snapshot keeps."""

import math

from tcell_fem.model import Study

SINGLE_PRECISION = 1e-5  # at this rtol or a looser one, a 3D snapshot has no more digits than single precision holds
ROUNDING = 0.03  # of rtol: each value is then rounded by no more than this


def rounding_of(study: Study) -> float:
    """The most by which a value of a node's snapshots is rounded, relative to itself: a power of two, or zero."""
    if study.geometry.shape == "radial" or study.solver.rtol < SINGLE_PRECISION:
        return 0.0
    return 2.0 ** math.floor(math.log2(ROUNDING * study.solver.rtol))
