"""Time series: identifying, estimating, checking and forecasting ARIMA and VARIMA processes.

`fitting` reads a `Sample`, and one of the `estimators` gives an `Estimate` of it. An `Engine`, in
`forecasting`, runs that forward, and a `Process` shows both to users.
"""

from mortstat.base.importing import on_first_use as _on_first_use
from mortstat.dynamics.diagnostics.identification import TiaoBox, tiao_box
from mortstat.dynamics.fitting import fit_process
from mortstat.dynamics.process import Process

__all__ = ["Process", "TiaoBox", "fit_process", "tiao_box"]
__getattr__ = _on_first_use(__name__)
