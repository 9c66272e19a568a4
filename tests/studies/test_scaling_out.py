"""Studies on several devices and on a Dask cluster, in single precision, and lowered for CUDA."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsel as js
from jaxsel.studies.config.reading import find_config, parse_config, read_toml
from jaxsel.studies.running import cluster, devices
from jaxsel.studies.running.study import Batch, Study

from systems import assert_lowers_for_cuda

CONFIG = read_toml(find_config("quick_study"))
TWO_STEP = CONFIG | {
    "replications": 1500,
    "estimators": {"twostep": CONFIG["estimators"]["twostep"]},
}


def estimates(folder):
    return pd.read_parquet(folder / "replications.parquet")[["estimate", "std_error"]]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return estimates(js.run(TWO_STEP, tmp_path_factory.mktemp("local")).folder)


@pytest.mark.long
def test_several_devices_share_the_batches_and_agree(local, tmp_path):
    script = f"""
import jax, jaxsel
from jaxsel.studies.running.study import Study
jax.config.update("jax_num_cpu_devices", 3)
used, original = set(), Study.run_batch
Study.run_batch = lambda self, batch, device: used.add(device) or original(self, batch, device)
jaxsel.run({TWO_STEP!r}, {str(tmp_path)!r}, device="cpu")
assert len(used) == 3, used
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(estimates(tmp_path), local, rtol=0, atol=1e-8)


@pytest.fixture
def address():
    """A port on this machine at which nothing listens."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def start(address, tmp_path):
    """Starts Dask's scheduler or a worker, and ends it with the test."""
    # Every listener, the HTTP ones included, stays on loopback.
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    own = {
        "scheduler": ["--port", address.rpartition(":")[2]],
        "worker": [address, "--nthreads", "1", "--no-nanny"],
    }
    with ExitStack() as stack:

        def start(role, has_jaxsel=True):
            hide = "" if has_jaxsel else "import sys; sys.modules['jaxsel'] = None; "
            program = hide + "from dask.__main__ import main; main()"
            command = [sys.executable, "-c", program, role, *own[role], *shared]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, **quiet))
            stack.callback(process.kill)
            return process

        yield start


def await_workers(address, count):
    from distributed import Client

    with Client(address, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(count, timeout=120)


@pytest.mark.long
def test_dask_survives_the_death_of_a_worker_and_agrees(local, address, start, tmp_path):
    start("scheduler")
    workers = [start("worker") for _ in range(2)]
    await_workers(address, 2)

    def kill_one(done, total):
        if done > 0:
            workers[0].kill()

    js.run(TWO_STEP, tmp_path / "out", scheduler=address, progress=kill_one)
    assert workers[0].wait(10) != 0 and workers[1].poll() is None
    np.testing.assert_allclose(estimates(tmp_path / "out"), local, rtol=0, atol=1e-8)


def test_dask_without_a_scheduler_says_so(address, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with pytest.raises(js.OptionError, match="No Dask scheduler answers"):
        js.run(TWO_STEP, tmp_path / "out", scheduler=address)


@pytest.mark.parametrize("lacking", ["scheduler", "worker"])
def test_dask_names_the_machine_that_lacks_jaxsel(lacking, address, start, tmp_path):
    for role in ("scheduler", "worker"):
        start(role, has_jaxsel=role != lacking)
    await_workers(address, 1)
    with pytest.raises(js.OptionError, match=f"{lacking} at .* cannot import jaxsel"):
        js.run(TWO_STEP, tmp_path / "out", scheduler=address)


def test_dask_reports_the_death_of_the_last_worker(address, start, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_NEXT_WORKER_SECONDS", 1)
    start("scheduler")
    worker = start("worker")
    await_workers(address, 1)

    def kill(done, total):
        if done > 0:
            worker.kill()

    stops = pytest.raises(js.OptionError, match="last Dask worker has died")
    with pytest.warns(js.JaxselWarning, match="Waiting up to"), stops:
        js.run(TWO_STEP, tmp_path / "out", scheduler=address, progress=kill)
    assert any((tmp_path / "out" / "batches").iterdir())


def test_a_dask_worker_with_other_random_numbers_is_refused():
    recipe = cluster._Recipe("token", TWO_STEP, None, None, {"x": 0.1})
    with pytest.raises(js.OptionError, match="simulate different data"):
        cluster._run_on_worker(recipe, Batch(0, 0, 5))


def test_a_killed_run_resumes_to_the_same_results(local, tmp_path):
    script = f"""
import os, jaxsel
jaxsel.run({TWO_STEP!r}, {str(tmp_path)!r}, progress=lambda done, _: done > 700 and os._exit(9))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    np.testing.assert_allclose(
        estimates(js.run(TWO_STEP, tmp_path).folder), local, rtol=0, atol=1e-8
    )


def test_a_full_disk_is_a_clear_error_and_loses_nothing(local, tmp_path, monkeypatch):
    calls, sync = iter(range(5)), os.fsync

    def fills_up(file):
        if next(calls, None) is None:
            raise OSError(28, "No space left on device")
        sync(file)

    with monkeypatch.context() as patch, pytest.raises(js.ConfigError, match="No space left"):
        patch.setattr(os, "fsync", fills_up)
        js.run(TWO_STEP, tmp_path)
    assert len(list((tmp_path / "batches").iterdir())) == 4
    np.testing.assert_allclose(
        estimates(js.run(TWO_STEP, tmp_path).folder), local, rtol=0, atol=1e-8
    )


def test_asking_for_a_missing_gpu_is_a_clear_error(tmp_path):
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    with pytest.raises(js.OptionError, match="finds none"):
        js.run(TWO_STEP, tmp_path, device="gpu")


def test_batches_are_sized_from_device_memory():
    needed = Study(parse_config(CONFIG)).estimators["t"].working_bytes(1000)
    sizes = [devices.device_batch_size(memory, needed, 5000) for memory in (10**6, 2**32, 2**40)]
    assert (
        sizes[0] == 1 and sizes[1] * needed <= 2**31 < (sizes[1] + 1) * needed and sizes[2] == 5000
    )


@pytest.mark.long
def test_single_precision_is_within_a_hundredth_of_a_standard_error():
    config = CONFIG | {"estimators": {"t": CONFIG["estimators"]["t"]}}
    double, single = (
        Study(parse_config(config | {"precision": name})).run_batch(Batch(1, 0, 100))["t"]
        for name in ("float64", "float32")
    )
    assert single["estimate"].dtype == np.float32 and (single["status"] == double["status"]).all()
    assert np.nanmax(np.abs(single["estimate"] - double["estimate"]) / double["std_error"]) < 0.01


def test_a_whole_batch_of_a_study_lowers_for_cuda(x64):
    study = Study(parse_config(CONFIG))
    identity, columns = study.simulate(Batch(0, 0, 100))
    for name in study.estimators:
        assert_lowers_for_cuda(study.estimator_program(name, "gpu"), *identity, columns)
