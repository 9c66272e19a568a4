"""Programs are compiled once, kept between processes, and never mistaken for one another."""

import _thread
import gc
import os
import signal
import subprocess
import sys
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, make_dataclass
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsel import enable_cache
from jaxsel.data.levels import Labelled
from jaxsel.exceptions import JaxselWarning
from jaxsel.latent.responses import Binary, Continuous
from jaxsel.numerics import arrays, lapack
from jaxsel.numerics.rowwise import rowwise
from jaxsel.runtime import background, environment, executables, folder, store
from jaxsel.runtime.descriptions import describe
from jaxsel.runtime.programs import compiled, prepare_in_background, program_for, run_compiled

X = np.arange(3.0)
IN_A_NEW_PROCESS = """
import sys
import jax, numpy as np
from jaxsel.latent.responses import Binary
from jaxsel.numerics import arrays, lapack
from jaxsel.runtime import programs

events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
before = dict(jax.config.values)
print(programs.run_compiled(lapack.eigh, np.diag([4.0, 9.0]))[0])
print(programs.run_compiled(arrays.item, {"a": (np.arange(3.0), None)}, 2))
assert jax.config.values == before
print("compiled" if any("/compile/" in event for event in events) else "loaded")
programs.prepare_in_background(lapack.cholesky, np.eye(2))  # The process ends meanwhile.
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(folder, "_chosen", None)
    monkeypatch.setattr(store, "_held", type(store._held)())
    return tmp_path / "cache"


@pytest.fixture
def builds(monkeypatch):
    """The programs that are compiled, each under a name that JAX's own cache does not know."""
    made, build = [], executables.build
    monkeypatch.setattr(executables, "build", lambda *given: made.append(1) or build(*given))
    monkeypatch.setattr("jaxsel.runtime.programs.name_for", lambda *_: f"f{os.urandom(8).hex()}")
    return made


def second(values=X):
    """A program of the package's own."""
    return float(run_compiled(arrays.item, values, 1))


def new_process(**variables):
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", IN_A_NEW_PROCESS]
    done = subprocess.run(command, env=inherited | variables, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    *results, how = done.stdout.splitlines()
    assert results == ["[4. 9.]", "{'a': (Array(2., dtype=float64), None)}"]
    return how


def test_a_new_process_neither_traces_nor_compiles_even_beside_the_cache_of_jax(cache, tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert new_process(**theirs) == "compiled"
    assert new_process() == "loaded"
    for entry in cache.iterdir():
        entry.unlink()
    # What JAX's cache hands back cannot be saved, so it takes one more process.
    assert [new_process(**theirs) for _ in range(3)] == ["compiled", "compiled", "loaded"]


def test_a_damaged_or_misnamed_entry_is_made_again(cache, builds):
    second()
    (entry,) = cache.iterdir()
    run_compiled(arrays.choose, True, X, X)
    (other,) = set(cache.iterdir()) - {entry}
    whole = entry.read_bytes()
    for content in (whole[:-9], whole[:200] + bytes(8) + whole[208:], b"", other.read_bytes()):
        entry.write_bytes(content)
        builds.clear()
        for _ in range(2):
            store.forget_programs()
            assert second() == 1
        assert len(builds) == 1


@pytest.mark.parametrize("change", ["stamp", "shape", "type", "setting"])
def test_a_program_serves_only_what_it_was_made_for(change, builds, monkeypatch):
    second()
    store.forget_programs()
    if change == "stamp":
        monkeypatch.setattr(environment, "stamp", lambda: "another processor")
    with jax.threefry_partitionable(change != "setting"):
        assert second({"shape": X[:2], "type": X.astype(int)}.get(change, X)) == 1
    assert len(builds) == 2


def test_nothing_is_saved_once_the_source_has_changed(cache, monkeypatch):
    monkeypatch.setattr(environment, "_source_digest", lambda: "edited")
    assert second() == 1 and not list(cache.iterdir())


@jax.tree_util.register_static
@dataclass(frozen=True)
class Factor:
    value: object


def times(factor, x):
    return factor.value * x


def test_equal_statics_of_different_types_are_different_programs():
    kinds = [run_compiled(times, Factor(one), np.array(True)).dtype for one in (1, 1.0, True)]
    assert kinds == [np.int64, np.float64, np.bool_]


def test_classes_of_one_name_are_different_programs():
    for value in (2, 3):
        kind = make_dataclass("Same", [], namespace={"value": value}, frozen=True)
        assert float(run_compiled(times, kind(), 1.0)) == value


def test_an_object_changed_in_place_is_a_new_program():
    law = type("Law", (), {})()
    for law.value in (2, 3):
        assert float(run_compiled(times, law, 1.0)) == law.value


def test_only_the_packages_own_code_has_a_name_for_the_disk():
    class Mine(Binary):
        pass

    own = [arrays.item, Binary(), Continuous(), partial(arrays.item, number=1), lapack.cholesky]
    own += [1, 1.0, True, "1", (1,), [1], np.float32(1), np.ones(1), slice(1), frozenset([1])]
    descriptions = [describe(value) for value in own]
    assert len(set(descriptions)) == len(own) and not any(d.foreign for d in descriptions)
    disguised = wraps(arrays.item)(lambda *given: 0)
    for value in (times, Mine(), disguised, object(), Factor(1), jax.tree.structure([Factor(1)])):
        assert describe((Binary(), {"deep": [partial(arrays.item, value)]})).foreign


def test_a_subclass_of_text_is_known_by_its_text():
    assert describe(Labelled("a", 1)) != describe(Labelled("b", 1))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions.")
def test_enable_cache_chooses_the_folder_unless_others_can_write_to_it(
    tmp_path, builds, monkeypatch
):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    tmp_path.chmod(0o777)
    with pytest.warns(JaxselWarning, match="others can write"):
        enable_cache(tmp_path)
    assert second() == 1 and not settings and not list(tmp_path.iterdir())
    monkeypatch.setattr("jaxsel.runtime.cache._enabled", {}, raising=False)
    enable_cache(tmp_path / "own")
    assert second(X[:2]) == 1 and len(list((tmp_path / "own").glob("*.program"))) == 1
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "own")


def test_a_users_program_stays_in_memory(cache, builds):
    for _ in range(2):
        assert float(run_compiled(times, Factor(2), 3.0)) == 6
    assert run_compiled(arrays.item, (X, Factor(2)), 1)[1] == Factor(2)
    assert len(builds) == 2 and not list(cache.glob("*"))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions.")
@pytest.mark.parametrize("fault", ["group", "others", "owner"])
def test_a_folder_that_others_control_is_refused_once(fault, cache, builds, monkeypatch):
    second()
    store.forget_programs()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    else:
        cache.chmod(0o770 if fault == "group" else 0o707)
    with pytest.warns(JaxselWarning, match="chmod 700") as caught:
        assert second() == second(X[:2]) == 1
    assert len(caught) == 1 and len(builds) == 3 and len(list(cache.iterdir())) == 1


@pytest.mark.parametrize("setting", ["off", "file/cache"])
def test_it_does_without_a_folder(setting, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSEL_CACHE", setting)
    with warnings.catch_warnings(action="error"):
        assert second() == 1
    assert os.listdir(tmp_path) == ["file"]


def test_the_entries_unused_for_longest_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 2500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, name in enumerate("ab"):
        folder.write_entry(tmp_path / f"{name}.program", bytes(1000))
        os.utime(tmp_path / f"{name}.program", (age, age))
    assert folder.read_entry(tmp_path / "a.program") == bytes(1000)
    folder.write_entry(tmp_path / "c.program", bytes(1000))
    assert sorted(os.listdir(tmp_path)) == ["a.program", "c.program", "notes.txt"]


def test_a_program_that_leaves_memory_is_released(monkeypatch):
    monkeypatch.setattr(store, "MOST_PROGRAMS", 2)
    kept = [weakref.ref(program_for(times, Factor(k), X).executable) for k in (1, 2, 1, 3)]
    background.wait()
    gc.collect()
    assert [reference() is not None for reference in kept] == [True, False, True, True]


def test_threads_share_one_compilation(builds):
    together = threading.Barrier(4)

    def call(_):
        together.wait()
        return second()

    prepare_in_background(arrays.item, jax.ShapeDtypeStruct((3,), np.float64), 1)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(4))) == [1] * 4
    background.wait()
    assert len(builds) == 1


def test_a_failure_in_the_background_is_met_by_the_real_call():
    prepare_in_background(times, Factor(None), X)
    background.wait()
    with pytest.raises(TypeError):
        run_compiled(times, Factor(None), X)


def test_an_interrupted_trace_can_be_repeated():
    interruptions = [KeyboardInterrupt()]

    def double(x):
        if interruptions:
            raise interruptions.pop()
        return 2 * x

    with pytest.raises(KeyboardInterrupt):
        run_compiled(double, 2.0)
    assert run_compiled(double, 2.0) == 4


def test_ctrl_c_does_not_wait_for_the_compiler_or_waste_its_work(builds, monkeypatch):
    release, build = threading.Event(), executables.build

    def slow(*given):
        _thread.interrupt_main()
        release.wait()
        return build(*given)

    monkeypatch.setattr(executables, "build", slow)
    # A process that a shell started in the background ignores Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            second()
        assert not builds
    finally:
        release.set()
        signal.signal(signal.SIGINT, inherited)
    assert second() == 1 and len(builds) == 1


def test_traces_are_dropped_and_a_users_compiled_function_is_not(monkeypatch):
    traced = []
    inner = jax.jit(lambda x: traced.append("inner") or x)
    users = jax.jit(lambda x: traced.append("users") or x)
    users(1.0)
    monkeypatch.setattr(store, "TRACED_BEFORE_FORGETTING", 0)
    for _ in range(2):
        run_compiled(lambda x: inner(x), X)
    users(1.0)
    assert traced == ["users", "inner", "inner"]


def test_the_deadlock_guard_sees_these_programs():
    with pytest.raises(AssertionError, match="can deadlock"):
        run_compiled(jnp.linalg.cholesky, np.ones((2, 1, 1)))


def test_precision_keys_and_keywords():
    assert run_compiled(times, Factor(2), X, x64=False).dtype == np.float32
    key = jax.random.key(1)
    assert run_compiled(jax.random.uniform, key, x64=False) == jax.random.uniform(key)
    assert compiled(arrays.item)(X, number=2) == 2


def shifted(x, chosen, shift):
    return jnp.where(chosen, x + shift, 0), shift


@pytest.mark.parametrize("rows", [0, 1, 1024, 1025, 32 * 1024, 33 * 1024 + 5])
def test_rowwise_gives_every_row_its_own_result(rows):
    x = np.arange(2.0 * rows)[::2]
    expected = [np.where(x % 3 == 0, x + 0.5, 0), np.full(rows, 0.5)]
    np.testing.assert_array_equal(rowwise(shifted, x, x % 3 == 0, 0.5), expected, strict=True)
