"""The benchmarks' reader of IDX folders."""

import gzip
import struct

import numpy as np
import pytest

from benchmarks.images import load

IMAGES = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
CONTENT = struct.pack(">4I", 2051, 2, 3, 4) + IMAGES.tobytes()
LABELS = struct.pack(">2I", 2049, 2) + bytes([7, 9])


def folder_of(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return str(folder)


@pytest.mark.parametrize(
    "files",
    [
        {"train-images-idx3-ubyte": CONTENT},
        {"raw/train-images.idx3-ubyte.gz": gzip.compress(CONTENT)},
        {"unzipped-by-a-browser.gz": CONTENT},
        {"images": CONTENT, "images.gz": gzip.compress(CONTENT)},
        {"images": CONTENT, "labels": LABELS, "README": b"Some images.", "empty": b""},
    ],
)
def test_each_image_is_read_once_however_the_folder_is_laid_out(tmp_path, files):
    np.testing.assert_array_equal(load(folder_of(tmp_path, files)), IMAGES.reshape(2, 12))


def test_emnist_is_turned_upright(tmp_path):
    found = load(folder_of(tmp_path, {"emnist-letters-images": CONTENT}))
    np.testing.assert_array_equal(found[0], IMAGES[0].T.ravel())


@pytest.mark.parametrize(
    "content",
    [CONTENT[:-1], CONTENT[:9], gzip.compress(CONTENT)[:-12]],
    ids=["pixels", "header", "gzip"],
)
def test_a_file_cut_short_is_named(tmp_path, content):
    with pytest.raises(ValueError, match="broken is cut short"):
        load(folder_of(tmp_path, {"broken": content}))


def test_a_folder_without_images_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="No IDX image files"):
        load(folder_of(tmp_path, {"labels": LABELS}))
