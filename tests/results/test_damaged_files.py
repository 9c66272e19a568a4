"""Saved results and the cache, on a full disk and after damage."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray

import jaxsel as js

from release_cases import FOLDER, open_stored

SAVE_ON_A_FULL_DISK = """
import resource, sys
import jaxsel as js

result = js.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    result.save(sys.argv[1])
except js.DataError as error:
    print(error)
"""
USE_THE_CACHE = """
import sys
import jax, numpy as np
import jaxsel as js

js.enable_cache(sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
weights = np.sqrt(np.arange(2000, dtype=np.float32))  # Most of each entry is these numbers.
print(jax.jit(lambda x: x @ weights)(np.ones(2000, np.float32)))
"""


def run_python(program, argument):
    """What a program prints, if it ends well and without a warning."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", program, argument]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


def zeroed(content, start, length=512):
    stop = min(start + length, len(content))
    return content[:start] + bytes(stop - start) + content[stop:]


@pytest.fixture
def saved(tmp_path):
    open_stored("heckman").save(tmp_path / "result.nc")
    return tmp_path / "result.nc"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot limit the size of a file.")
def test_saving_to_a_full_disk_is_one_error_and_keeps_the_old_file(saved):
    whole = saved.read_bytes()
    (line,) = run_python(SAVE_ON_A_FULL_DISK, saved).splitlines()
    assert "Cannot save" in line and "File too large" in line
    assert saved.read_bytes() == whole and list(saved.parent.iterdir()) == [saved]


def test_a_result_with_an_estimate_zeroed_is_refused(saved):
    whole = saved.read_bytes()
    saved.write_bytes(zeroed(whole, whole.index(js.load(saved).estimates.tobytes()), 8))
    with pytest.raises(js.DataError, match="fails its checksum"):
        js.load(saved)


def test_damage_anywhere_in_a_result_is_refused(saved):
    whole = saved.read_bytes()
    starts = [*range(0, len(whole), 512), *range(len(whole) - 100, len(whole))]
    for start in starts:
        flipped = whole[:start] + bytes([whole[start] ^ 1]) + whole[start + 1 :]
        for damaged in {flipped, whole[:start], zeroed(whole, start), zeroed(whole, start, 10**6)}:
            if damaged != whole:
                saved.write_bytes(damaged)
                with pytest.raises(js.DataError, match="damaged"):
                    js.load(saved)


def test_a_result_is_plain_netcdf_of_format_2_and_is_refused_once_edited(saved):
    stored = xarray.load_dataset(saved, engine="h5netcdf")
    assert stored.attrs["jaxsel_format"] == 2
    assert any(np.array_equal(x, open_stored("heckman").estimates) for x in stored.values())
    stored.attrs["header"] = stored.attrs["header"].replace("hessian", "cluster")
    stored.to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(js.DataError, match="changed after it was saved"):
        js.load(saved)


def test_a_cut_result_of_format_1_is_refused(tmp_path):
    (tmp_path / "cut.nc").write_bytes((FOLDER / "format_1.nc").read_bytes()[:-100])
    with pytest.raises(js.DataError, match="damaged"):
        js.load(tmp_path / "cut.nc")


def test_damaged_cache_entries_are_made_again(tmp_path):
    first = run_python(USE_THE_CACHE, tmp_path)
    compiled = list(tmp_path.glob("*-cache"))
    assert compiled
    for damage in (lambda x: zeroed(x, len(x) // 2), lambda x: x[: len(x) // 2]):
        damaged = {path: damage(path.read_bytes()) for path in compiled}
        for path, content in damaged.items():
            path.write_bytes(content)
        assert run_python(USE_THE_CACHE, tmp_path) == first
        assert all(path.read_bytes() != content for path, content in damaged.items())
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert run_python(USE_THE_CACHE, tmp_path) == first
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written
