"""Telling labels from intensities."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage, spatial

from tcell_fem import InputError
from tcell_fem.model import Geometry, Units
from tcell_fem.readers.image_source import image_of
from tcell_fem.readers.images.image_file import Image, labels_of

SHAPE = (24, 48, 48)
Z, Y, X = np.indices(SHAPE)
R = np.sqrt((2 * Z - 23) ** 2 + (X - 23.5) ** 2 + (Y - 23.5) ** 2)


def labels(values, threshold=None):
    return labels_of(Image(values, np.eye(4)), threshold).values


def noise(width=0):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), width)
    return values / values.std()


def packed_cells(count):
    seeds = np.random.default_rng(0).random((count, 3)) * SHAPE
    return 1 + spatial.KDTree(seeds[np.argsort(seeds[:, 0])]).query(np.stack([Z, Y, X], axis=-1))[1]


LABELS = {
    "a mask of 255": lambda: 255 * (R < 20),
    "nested shells": lambda: np.maximum(12 - R // 2, 0),
    "shells one voxel thick": lambda: np.clip(20 - R // 1, 0, 6),
    "300 packed cells": lambda: packed_cells(300),
    "900 cells, four voxels across": lambda: packed_cells(900),
    "a body and hundreds of specks": lambda: ndimage.label((R < 15) | (noise() > 2))[0],
    "blocks numbered in order": lambda: 1 + X // 4 + 12 * (Y // 4) + 144 * (Z // 4),
    "pairs that touch": lambda: (1 + X // 3 + 16 * (Y // 6)) * (X % 6 % 5 > 0) * (Y % 6 > 0),
    "layers in order, with many follicles": lambda: np.where(
        (abs(Z - 11.5) < 1) & (X % 6 < 2) & (Y % 6 < 2) & (R < 20), 5 + X // 6 + 8 * (Y // 6), np.clip(5 - R // 6, 0, 4)
    ),
    "an atlas's large numbers": lambda: packed_cells(100) * 100_003,
}
INTENSITIES = {
    "noise": lambda: np.rint(100 + 10 * noise()),
    "faint noise": lambda: np.rint(100 + noise()),
    "a few photons": lambda: np.random.default_rng(0).poisson(0.5, SHAPE),
    "a smooth stain": lambda: np.rint(200 - 4 * R),
    "a slow ramp": lambda: 10 + X * 2 // 3,
    "a ramp in steps of 257": lambda: 257 * (Y + X // 9),
    "blotches above a background": lambda: np.rint(np.maximum(40 * noise(3) - 30, 0)),
    "a blurred mask": lambda: np.rint(ndimage.gaussian_filter(255.0 * (R < 18), 1)),
    "probabilities": lambda: 1 / (1 + np.exp(R - 15)),
    "signed": lambda: np.where(R < 20, 40, -1000),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_are_kept_in_the_smallest_type(name):
    values = LABELS[name]()
    for dtype in (np.int32, np.float64):
        found = labels(values.astype(dtype))
        assert np.array_equal(found, values)
        assert found.dtype == np.min_scalar_type(int(values.max()))


@pytest.mark.parametrize("name", INTENSITIES)
def test_intensities_need_a_threshold(name):
    values = INTENSITIES[name]()
    with pytest.raises(InputError, match="threshold = ") as caught:
        labels(values)
    assert caught.value.key == "threshold"
    mask = labels(values, values.max())
    assert mask.dtype == np.uint8
    assert np.array_equal(mask, values == values.max())


def test_a_slope_is_labels_if_the_study_lists_them_all(tmp_path):
    tifffile.imwrite(path := tmp_path / "layers.tif", (1 + X * 2 // 3).astype(np.uint8))

    def read(**keys):
        return labels_of(image_of(Geometry(image=path, voxel=[1, 1, 1], **keys), Units()), None).values

    layers = {"cortex": list(range(1, 32))}
    assert np.array_equal(read(labels=layers, walls={"sinus": 32}), 1 + X * 2 // 3)
    with pytest.raises(InputError, match="list every one in `labels`"):
        read(labels=layers)


def test_labels_that_fit_are_not_copied_and_nan_is_background():
    values = (R < 20).astype(np.uint8)
    assert np.shares_memory(labels(values), values)
    for threshold in (None, 0.5):
        assert np.array_equal(labels(np.where(values, 1.0, np.nan), threshold), values)


@pytest.mark.parametrize(("values", "threshold", "key"), [(0 * X, None, "image"), (X, 48, "threshold")])
def test_an_image_without_tissue_is_refused(values, threshold, key):
    with pytest.raises(InputError) as caught:
        labels(values, threshold)
    assert caught.value.key == key
