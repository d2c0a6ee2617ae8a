"""The two bilinear forms that every term of the model is made of. `c` is the term's coefficient.

Radial meshes are assembled from these by scikit-fem. Tetrahedra take the faster route of `simplices`, which the
tests hold to these forms.
"""

from typing import Any

from skfem import BilinearForm
from skfem.helpers import dot, grad


@BilinearForm
def stiffness(u: Any, v: Any, w: Any) -> Any:
    return w.c * dot(grad(u), grad(v))


@BilinearForm
def mass(u: Any, v: Any, w: Any) -> Any:
    return w.c * u * v


FORMS = {"stiffness": stiffness, "mass": mass}
