"""Time series: identifying, estimating, checking and forecasting ARIMA and VARIMA processes."""

from mortstat.base.importing import on_first_use as _on_first_use
from mortstat.dynamics.diagnostics.identification import TiaoBox, tiao_box
from mortstat.dynamics.fitting import fit_process
from mortstat.dynamics.process import Process

__all__ = ["Process", "TiaoBox", "fit_process", "tiao_box"]
__getattr__ = _on_first_use(__name__)
