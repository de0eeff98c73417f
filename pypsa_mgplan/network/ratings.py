"""A branch's rating as a polygon, for linear models."""

import numpy as np

# Inscribed in the circle, with corners on both axes: exact for a purely active flow, at most 1.9 % cautious.
SIDES = 16
NORMALS = np.exp(2j * np.pi * (np.arange(SIDES) + 0.5) / SIDES)
APOTHEM = float(np.cos(np.pi / SIDES))


def nearest_side(flow: np.ndarray) -> np.ndarray:
    """The side of the polygon that each complex flow points at."""
    return np.floor(np.angle(flow) / (2 * np.pi) * SIDES).astype(int) % SIDES


def polygon_size(flow: np.ndarray) -> np.ndarray:
    """The least rating whose polygon holds each complex flow."""
    return (flow * NORMALS[nearest_side(flow)].conj()).real / APOTHEM
