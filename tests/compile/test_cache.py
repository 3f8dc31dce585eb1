import os
import subprocess
import sys

from conftest import ROOT

RIG = """
import sys
import numpy as np
from numba.core import event
from gym_taskexp.compile import Argument, PointFunction
import helper

SCALE = float(sys.argv[1])

def rates(x):
    return SCALE * helper.bend(x[0]) + helper.TABLE[1]

with event.install_recorder("numba:compile") as compiles:
    function = PointFunction.of("rates", rates, (Argument(1),), 1, lambda _: ())
print(function(np.full((1, 1), 2.0)).item(), function.is_compiled, bool(compiles.buffer))
"""
HELPER = "import numpy as np\nTABLE = np.array([0.0, {}])\ndef bend(x):\n    return x ** {}\n"


def test_unchanged_code_is_not_compiled_again_and_no_edit_is_missed(tmp_path):
    (tmp_path / "rig.py").write_text(RIG)
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}

    def run(scale, entry, power):
        (tmp_path / "helper.py").write_text(HELPER.format(entry, power))
        command = [sys.executable, "-B", tmp_path / "rig.py", str(scale)]
        return subprocess.check_output(command, env=os.environ | settings, text=True).split()

    assert run(1, 0.5, 2) == ["4.5", "True", "True"]
    assert run(1, 0.5, 2) == ["4.5", "True", "False"]
    assert run(3, 0.5, 2) == ["12.5", "True", "True"]
    assert run(1, 0.7, 2) == ["4.7", "True", "True"]
    assert run(1, 0.5, 3) == ["8.5", "True", "True"]
    for path in tmp_path.rglob("*cached_*.nbc"):
        path.write_bytes(b"damaged")
    assert run(1, 0.5, 2) == ["4.5", "True", "True"]
