"""An exported law runs on its own and gives the controller's numbers, or is null with a reason."""

import dataclasses
import importlib
import json
import linecache
import pickle
import subprocess
import sys

import numpy as np
import pytest
from conftest import cart_task, make

from gym_taskexp import InputError, ParametricLaw
from gym_taskexp.compile import freeze
from gym_taskexp.control.export import controller_content
from gym_taskexp.control.parametric.program.capture import capture

pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")

HELPERS = """
import math
GAIN = 3.0
max = 7.0
def squash(v):
    return GAIN * math.tanh(v) + max
"""
LAWS = """
import dataclasses, enum, functools, math, types
from typing import NamedTuple
import numba, numpy as np, scipy.special
from scipy.interpolate import CubicSpline
from scipy.special import expit
import export_helpers as helpers
from export_helpers import squash

GAIN = -0.5
TABLE = np.array([[0.1, np.inf]], dtype=np.float32)
ORDER = np.array([1, 0], dtype=np.uint8)
SPLINE = CubicSpline([0, 1, 2, 3], [0, 1, 0, 2])
SETTINGS = {"a": [1, (2.5,)], "b": types.SimpleNamespace(f=squash)}

class Limits(NamedTuple):
    low: float
    high: float = 2.0
    def span(self):
        return self.high - self.low

class Mode(enum.IntEnum):
    ON = 4

@dataclasses.dataclass(frozen=True, slots=True)
class Valve:
    size: float
    @property
    def area(self):
        return self.size**2
    def __call__(self, y, k):
        return self.area * y[0] * k[0]

@numba.njit
def jitted(v: float, power=GAIN * -4) -> float:
    return v**power

@numba.vectorize
def doubled(v):
    return 2 * v

@functools.cache
def factorial(n):
    return n * factorial(n - 1) if n else 1

def scaled(factor):
    return lambda v: factor * v

def logged(law):
    @functools.wraps(law)
    def wrapper(y, k):
        return law(y, k) + 1
    return wrapper

LIMITS, VALVE, twice, thrice = Limits(-1.0), Valve(1.5), scaled(2), scaled(3)
shifts = [lambda v, i=i: v + i for i in range(3)]
first, second = lambda y, k: y[0] * k[0], lambda y, k: y[1] - k[0]

def modules(y, k):
    return GAIN * helpers.squash(y[0]) + helpers.GAIN * max(k[0], squash(y[1]))

def arrays(y, k):
    return float(TABLE[0, 0] * np.float32(3)) + y[ORDER[0]] + min(TABLE[0, 1], ORDER.itemsize)

def closures(y, k, *, offset=LIMITS):
    return twice(y[0]) + thrice(y[1]) + shifts[1](k[0]) * shifts[2](offset.low)

def objects(y, k):
    return LIMITS.span() + Limits(y[0]).high + Mode.ON + VALVE(y, k) + SETTINGS["b"].f(y[1])

def libraries(y, k):
    return expit(y[0]) + scipy.special.erf(y[1]) + float(SPLINE(k[0])) + SETTINGS["a"][1][0]

@logged
def decorated(y, k):
    return jitted(y[0]) + doubled(y).sum() + factorial(4)

partial = functools.partial(closures, offset=Limits(5.0))
method = VALVE.__call__
"""
NAMES = "modules arrays closures objects libraries decorated first second partial method VALVE"
RUNNER = """
import json, sys, numpy
for program in json.load(sys.stdin):
    exec(program, scope := {})
    print(float(scope["law"](numpy.array([0.3, -1.2]), numpy.array([0.7]))))
assert not {"numba", "gym_taskexp"} & sys.modules.keys()
"""
SET_POINT = "def law(y, k, memory):\n    return k[0] * ({} - y[0]), (y[0],)\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes a module and imports it."""
    monkeypatch.syspath_prepend(tmp_path)
    names = []

    def write_and_import(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        names.append(name)
        return importlib.import_module(name)

    yield write_and_import
    for name in names:
        del sys.modules[name]


def task_of(law):
    return cart_task(controller=ParametricLaw(law, [0], [1], memory=1))


def described(task):
    return task.controller.build(task, [0.5]).describe()


def test_programs_run_in_an_interpreter_that_has_none_of_the_users_files(load):
    load("export_helpers", HELPERS)
    module = load("export_laws", LAWS)
    laws = [getattr(module, name) for name in NAMES.split()]
    sources = [capture(freeze(law)) for law in laws]
    assert [source.reason for source in sources] == [""] * len(laws)
    programs = json.dumps([source.program for source in sources])
    command = [sys.executable, "-I", "-c", RUNNER]
    run = subprocess.run(command, input=programs, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    expected = [law(np.array([0.3, -1.2]), np.array([0.7])) for law in laws]
    np.testing.assert_allclose(np.array(run.stdout.split(), float), expected, rtol=1e-14)


def test_edits_after_the_task_is_defined_do_not_reach_the_export(load, tmp_path):
    task = task_of(load("edited_later", SET_POINT.format("50.0")).law)
    (tmp_path / "edited_later.py").write_text(SET_POINT.format("120.0"))
    linecache.clearcache()
    for same in (task, dataclasses.replace(task, horizon=5), pickle.loads(pickle.dumps(task))):
        content = described(same)
        assert content["law"] == SET_POINT.format("50.0")
        exec(content["program"], scope := {})
        assert scope["law"]([0.0, 0.0], [0.5], [0.0])[0] == 25.0


def test_an_edit_before_the_task_is_defined_counts_only_if_it_changes_the_code(load, tmp_path):
    law = load("edited_early", SET_POINT.format("50.0")).law
    (tmp_path / "edited_early.py").write_text(SET_POINT.format("120.0"))
    with pytest.warns(RuntimeWarning, match="has changed since Python read it"):
        content = described(task_of(law))
    assert content["program"] is None
    assert "120" not in content["law"]
    (tmp_path / "edited_early.py").write_text("# A new first line.\n" + SET_POINT.format("50.0"))
    assert "50.0" in described(task_of(law))["program"]


def test_a_notebooks_cell_is_read_from_memory(monkeypatch):
    statements = ["import math\n", "\ndef law(y, k):\n    return math.sin(y[0])\n"]
    lines = ["import math\n", "def law(y, k):\n", "    return math.sin(y[0])\n"]
    monkeypatch.setitem(linecache.cache, "<cell>", (0, None, lines, "<cell>"))
    scope = {"__name__": "notebook"}
    for statement in statements:
        exec(compile(statement, "<cell>", "exec"), scope)
    assert capture(freeze(scope["law"])).text == "".join(lines[1:])


IMPORTS_INSIDE = """
def law(y, k, memory):
    import late_helper
    return late_helper.GAIN * y[0], 0.0
"""
DIFFERS_LATE = """
class Schedule:
    def __contains__(self, h):
        return h == 11
    def __iter__(self):
        return iter(())
LAST = Schedule()
def law(y, k, memory, h):
    return (1.0 if h in LAST and memory[0] > 10 else 0.0), memory[0] + 1
"""
HOLDS_A_LOCK = """
import threading
LOCK = threading.Lock()
def law(y, k, memory):
    return float(LOCK.locked()), 0.0
"""


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (IMPORTS_INSIDE, "imports late_helper"),
        (DIFFERS_LATE, r"h = 11 it gives \[0.0, 12.0\], and the controller \[1.0, 12.0\]"),
        (HOLDS_A_LOCK, "lock, which cannot be written out"),
        (f"exec({SET_POINT.format(1.0)!r})", "no source for law"),
    ],
    ids=["import", "differs", "lock", "exec"],
)
def test_a_program_that_cannot_be_trusted_is_null_and_the_user_is_told_why(load, text, reason):
    load("late_helper", "GAIN = 2.0")
    task = task_of(load("untrusted_law", text).law)
    with pytest.warns(RuntimeWarning, match=reason):
        assert described(task)["program"] is None


@pytest.mark.filterwarnings("error")
def test_a_built_in_law_exports_without_the_library():
    task = dataclasses.replace(make("car").unwrapped.task, angles=["heading"])
    controller = task.controller.build(task, [1.5, 3.0, 8.0, 1.0])
    content = controller_content(controller)
    assert "gym_taskexp" not in content["program"]
    exec(content["program"], scope := {})
    state = np.array([3.0, -2.0, 0.5, 0.1, 1.0, 0.2])
    np.testing.assert_allclose(scope["law"](state, content["parameters"]), controller(state, 0))
    with pytest.raises(InputError, match="only a stand-in"):
        controller_content(controller.failed("it diverges"))
