"""Whatever is wrong with the cache of compiled code, results are right."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from structpop.model import cache, kernel
from structpop.model.graph import symbol
from structpop.model.jit import entry


def triple(x):
    return 3 * x


def compile_both():
    """A kernel and a Numba function, as a new process would make them, and whether the second was cached."""
    source = kernel.write_kernel([symbol("time") * 7.25], {symbol("time"): 0}, {}, range(0))
    engine, address = kernel._load.__wrapped__(source)
    context, out = np.array([2.0]), np.zeros(1)
    kernel._SIGNATURE(address)(context.ctypes.data, 0, out.ctypes.data, 1, 1)
    del engine
    compiled = entry(triple)
    assert (out[0], compiled(2.0)) == (14.5, 6.0)
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STRUCTPOP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:-200] + bytes(byte ^ 0x55 for byte in own[-200:]),
        lambda own, other: other,
    ],
    ids=["emptied", "cut", "altered", "swapped"],
)
def test_damaged_files_are_compiled_again(folder, damage):
    assert (compile_both(), compile_both()) == (False, True)
    files = sorted(folder.iterdir())
    contents = [file.read_bytes() for file in files]
    assert len(files) == 2
    for file, own, other in zip(files, contents, contents[::-1], strict=True):
        file.write_bytes(damage(own, other))
    assert (compile_both(), compile_both()) == (False, True)


def test_a_cache_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file stands where the folder should be")
    assert (compile_both(), compile_both()) == (False, False)


def test_writers_that_share_the_cache_never_leave_half_a_file(folder):
    versions = [bytes([k]) * 300_000 for k in range(4)]

    def store_and_fetch(content):
        cache.store("key", content)
        return cache.fetch("key")

    with ThreadPoolExecutor(4) as pool:
        assert all(found in versions for found in pool.map(store_and_fetch, versions * 10))
    assert len(list(folder.iterdir())) == 1
