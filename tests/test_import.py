"""Some of the package is imported on first use, which only a new process can show."""

import os
import subprocess
import sys
from pathlib import Path

import mortstat as ms

SAVED = Path(__file__).parent / "released/format2"
SCRIPT = """
import pickle, sys
from pathlib import Path
import numpy as np
import mortstat as ms
assert "mortstat.risk" not in sys.modules and "LiLee" in dir(ms) and not hasattr(ms, "LeeLi")
print(type(pickle.loads(Path(sys.argv[1]).read_bytes())).__name__)
ms.M7(ms.datasets.load_denmark().select(ages=(60, 70))).fit().simultaneous_band()
y = np.random.default_rng(0).normal(size=40).cumsum(); y[9] = np.nan
for order in (0, 1, 0), (1, 0, 0), (1, 1, 0): ms.dynamics.fit_process(y, order).summary()
heavy = "matplotlib statsmodels.tsa.api statsmodels.tsa.stattools joblib tqdm openpyxl"
print([name for name in heavy.split() if name in sys.modules])
"""
BY_PATH = """
import mortstat as ms
assert ms.forecast.group and ms.estimation.pooled and ms.dynamics.wandering and ms.graphics.fans
assert ms.data.readers.hmd.read_hmd is ms.read_hmd
assert ms.backtest and ms.evaluation.comparison.compare is ms.compare
assert ms.models.development.model.DevelopmentFactors is ms.DevelopmentFactors
assert ms.models.smooth.PSpline is ms.PSpline
assert ms.models.combined.average.average is ms.average
assert ms.models.multi.LiLee is ms.LiLee
print(hasattr(ms.models, "several"), hasattr(ms.models, "multi.base"))
"""


def printed(script, *arguments):
    env = os.environ | {"PYTHONPATH": str(Path(ms.__file__).parent.parent)}
    command = [sys.executable, "-W", "error", "-c", script, *arguments]
    return subprocess.check_output(command, env=env, text=True)


def test_a_saved_fit_opens_and_nothing_heavy_is_imported_before_it_is_needed():
    assert printed(SCRIPT, SAVED / "joint_kappa.pkl") == "GroupResults\n[]\n"


def test_a_module_is_reached_by_its_path_before_it_has_been_imported():
    assert printed(BY_PATH) == "False False\n"
