"""Arrays as text for a page. `unpack.js` undoes each of these."""

import base64
import zlib
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.plot.quantities import ringing

STEP = 8e-4  # of the logarithm, so that a value is kept to 0.04% of itself
_DECADES = 11  # below the largest value, which is what 15 bits then hold
_SHADES = 1000  # at least, from the smallest value to the largest
_SPIKE = 3  # times the next largest value: a lone point above that, such as the release, need not fit a scale
_UNKNOWN = -(2**15)


def packed(array: Array | bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    """Its bytes, deflated, in base 64."""
    packer = zlib.compressobj(level=1, strategy=strategy)
    content = array if isinstance(array, bytes) else array.tobytes()
    return base64.b64encode(packer.compress(content) + packer.flush()).decode()


def packed_field(values: Array, *, rings: bool) -> dict[str, Any]:
    """Signed logarithms in 16 bits, whose second differences are small and so deflate well.

    If the field `rings`, what is below the level of that is `noise`, as in the other pictures.
    """
    known = np.isfinite(values)
    values = np.where(known, values, 0.0)
    sizes, noise = np.abs(values), ringing(values) if rings else 0.0
    largest = sizes.max(initial=0.0) or 1.0
    kept = sizes > largest * 10.0**-_DECADES
    least = sizes.min(initial=largest, where=kept)
    step = float(np.clip(np.log(largest / least) / _SHADES, 1e-9, STEP))
    codes = np.copysign(np.rint(np.log(np.maximum(sizes / least, 1)) / step) + 1, values).astype("<i2") * kept
    codes[~known] = _UNKNOWN
    differences = np.diff(codes, 2, prepend=np.zeros(2, codes.dtype)) + 128  # so that most high bytes are zero
    top = values.max(initial=0.0)
    return {
        "codes": packed(differences.view(np.uint8).reshape(-1, 2).T, zlib.Z_RLE),
        "least": least,
        "step": step,
        "under": least if sizes[~kept].any() else 0,  # what a code of zero stands for
        "noise": noise,
        "low": max(values.min(initial=top, where=known), 0.0),
        "faintest": values.min(initial=top, where=kept & (values > noise)),
        "top": top,
        "usual": min(top, _SPIKE * values[values < top].max(initial=0.0)) if (values == top).sum() == 1 else top,
    }
