"""Whether a fitted technology is monotone and curved as theory requires.

A function f of levels x, with elasticities e and second derivatives B in logs, has the Hessian

    f · diag(1/x) (B + ee′ − diag e) diag(1/x),

so the middle matrix decides concavity. For quasi-concavity it need be negative only along level sets, where e′v = 0.
"""

from typing import NamedTuple

import numpy as np

from torchfrontier.analysis.elasticities import Surface
from torchfrontier.data.technology import Technology, function_sign

_ROUNDING = 1e-10
"""Homogeneity makes one eigenvalue exactly zero."""


class _Shape(NamedTuple):
    """What a function must be in the variables of one role."""

    role: str
    rises: bool
    curvature: str = ""


_SHAPES = {
    "production": [_Shape("inputs", True, "quasiconcave")],
    "cost": [_Shape("outputs", True), _Shape("input_prices", True, "concave")],
    "output_distance": [_Shape("outputs", True, "convex"), _Shape("inputs", False, "quasiconvex")],
    "input_distance": [_Shape("outputs", False, "quasiconcave"), _Shape("inputs", True, "concave")],
}


def expected_signs(technology: Technology) -> dict[str, int]:
    """Of each elasticity."""
    shapes = _SHAPES[technology.function]
    return {name: 1 if shape.rises else -1 for shape in shapes for name in getattr(technology, shape.role)}


def conditions(surface: Surface) -> dict[str, np.ndarray]:
    """Whether each row is `monotone`, has the right `curvature`, and is both; then the conditions one by one."""
    technology = surface.translog.technology
    signs, curvatures, others = {}, {}, {}
    for role, rises, curvature in _SHAPES[technology.function]:
        names = getattr(technology, role)
        elasticities = np.column_stack([surface.elasticity(name) for name in names])
        for name, values in zip(names, elasticities.T, strict=True):
            signs[f"{'increasing' if rises else 'decreasing'}_in_{name}"] = values * (1 if rises else -1) >= -_ROUNDING
        if curvature:
            hessian = _hessian(surface, names, elasticities)
            curvatures[f"{curvature}_in_{role}"] = _is(curvature, hessian, elasticities)
            if technology.function == "production":  # which increasing returns rule out, so it is not required
                others["concave_in_inputs"] = _is("concave", hessian, elasticities)
    monotone, curved = np.all(list(signs.values()), 0), np.all(list(curvatures.values()), 0)
    return {"monotone": monotone, "curvature": curved, "regular": monotone & curved, **signs, **curvatures, **others}


def _hessian(surface: Surface, names: tuple[str, ...], elasticities: np.ndarray) -> np.ndarray:
    """[row, name, name]: B + ee′ − diag e."""
    translog, directions = surface.translog, [surface.direction(name) for name in names]
    in_logs = [[(translog.second_derivatives(a, b) * surface.slopes).sum(1) for a in directions] for b in directions]
    products = elasticities[:, :, None] * (elasticities[:, None] - np.eye(len(names)))
    return np.asarray(function_sign(translog.technology) * np.transpose(in_logs) + products)


def _is(curvature: str, hessian: np.ndarray, elasticities: np.ndarray) -> np.ndarray:
    if curvature.startswith("quasi"):
        normal = elasticities / np.linalg.norm(elasticities, axis=1, keepdims=True).clip(_ROUNDING)
        along = np.eye(normal.shape[1]) - normal[:, :, None] * normal[:, None]
        hessian = along @ hessian @ along
    return np.asarray(np.linalg.eigvalsh(hessian if curvature.endswith("concave") else -hessian)[:, -1] <= _ROUNDING)
