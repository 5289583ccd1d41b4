"""Random damage to a saved model gives a ValueError that names the file, and no other error."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from random_tables import damaged

import threedvar_fenicsx as tdv

STRANGERS = [None, True, -1, 0, 10**400, 1e308, float("nan"), "", "x", [], [[]], [1, "x"], {}]
ALTERATIONS = [
    np.ravel,
    np.transpose,
    np.zeros_like,
    np.negative,
    np.sum,
    lambda array: array[None],
    lambda array: np.atleast_1d(array)[:0],
    lambda array: np.atleast_1d(array)[..., :0],
    lambda array: np.atleast_1d(array)[..., 1:],
    lambda array: np.full(array.shape, 1e308),
    lambda array: np.full(array.shape, np.nan),
    lambda array: np.full(array.shape, 255, np.uint8),
]


def pick(items, rng):
    return list(items)[rng.integers(len(items))]


def as_npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def alter_one_entry(tree, rng):
    key = pick(tree if isinstance(tree, dict) else range(len(tree)), rng)
    if isinstance(tree[key], dict | list) and tree[key] and rng.random() < 0.8:
        alter_one_entry(tree[key], rng)
    elif rng.random() < 0.2:
        del tree[key]
    else:
        tree[key] = pick(STRANGERS, rng)


def damaged_model(content, rng):
    """Most damage lies behind valid checksums, or it would never reach the model's reader."""
    kind = pick(["zip", "header", "lost", "array", "array", "metadata", "metadata"], rng)
    if kind == "zip":
        at = rng.integers(content.index(b"PK\x01\x02"), len(content))  # in its directory
        return content[:at] + rng.bytes(1) + content[at + 1 :]
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = "metadata.npy" if kind == "metadata" else pick(members, rng)
    whole = members.pop(name)
    array = np.load(io.BytesIO(whole))
    if kind == "header":
        members[name] = whole[:10] + damaged(whole[10:70], rng) + whole[70:]
    elif kind == "array":
        members[name] = as_npy(pick(ALTERATIONS, rng)(array))
    elif kind == "metadata":
        alter_one_entry(metadata := json.loads(array.tobytes()), rng)
        members[name] = as_npy(np.frombuffer(json.dumps(metadata).encode(), np.uint8))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return stream.getvalue()


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize("name", ["min_theta", "scm", "interpolated"])
def test_load_raises_nothing_but_a_value_error(name, tmp_path):
    old, path = Path(__file__).parent / f"data/format_1/{name}.npz", tmp_path / "model.npz"
    tdv.load(old).save(path)
    rng, refused, contents = np.random.default_rng(0), 0, 40 * [old.read_bytes(), path.read_bytes()]
    for content in contents:
        path.write_bytes(damaged_model(content, rng))
        try:
            tdv.load(path)
        except ValueError as error:
            assert "model.npz" in str(error)
            refused += 1
    assert len(contents) / 2 < refused < len(contents)
