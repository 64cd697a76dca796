"""The compiled engine's cache follows what a kernel is made of, and nothing else."""

import runpy

import pytest

from lildask.solver.compiled import bounded, cache, lanes, patches, pixels, transfer, weights

SOURCE = '''
import math
from typing import NamedTuple
from lildask.solver.compiled.lanes import inlined, kernel

STEP, UNUSED = 2.0, 1

class Pair(NamedTuple):
    low: float
    high: float

def outside():
    return 5

@inlined
def inner(pair: Pair):
    """Its words."""
    return pair.low + STEP * math.pi  # a remark

@kernel
def outer(pair, out):
    out[0] = inner(pair) + 1
'''


def key_of(source, folder):
    (folder / "kernels.py").write_text(source)
    return cache.fingerprint(runpy.run_path(str(folder / "kernels.py"))["outer"])


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("# a remark", "# another\n\n", False),
        ("Its words", "Other words", False),
        ("return 5", "return 6", False),
        ("2.0, 1", "2.0, 7", False),
        ("2.0, 1", "2.5, 1", True),
        ("math.pi", "math.e", True),
        ("low +", "low -", True),
        ("+ 1", "+ 2", True),
        ("@inlined", "@kernel", True),
        ("low: float\n    high", "high: float\n    low", True),
    ],
)
def test_only_a_change_that_reaches_the_machine_code_changes_the_key(old, new, matters, tmp_path):
    assert old in SOURCE
    assert (key_of(SOURCE.replace(old, new), tmp_path) != key_of(SOURCE, tmp_path)) == matters


def test_a_constant_changes_the_keys_of_the_kernels_that_read_it(monkeypatch):
    kernels = pixels.KERNELS | {"sums": patches.add_pixels, "weights": weights.weigh_pixels}
    before = {name: cache.fingerprint(kernel) for name, kernel in kernels.items()}

    def changed():
        return {name for name in kernels if cache.fingerprint(kernels[name]) != before[name]}

    monkeypatch.setattr(bounded, "SHORTENING", 0.3)
    assert changed() == {"bounded"}
    monkeypatch.setattr(transfer, "ABSURD", 1e28)
    assert changed() == set(kernels)
    monkeypatch.undo()
    assert not changed()
    source = cache.inspect.getsource(lanes)
    for old, new, expected in (("fneg(a)", "neg(a)", set(kernels)), ("Bytes.", "Octets.", set())):
        monkeypatch.setattr(cache.inspect, "getsource", {lanes: source.replace(old, new)}.get)
        cache._lanes_syntax.cache_clear()
        try:
            assert changed() == expected
        finally:
            cache._lanes_syntax.cache_clear()
