"""What you need to write a model, an index process or a forecaster of your own."""

from mortstat.dynamics.protocol import IndexProcess
from mortstat.fitting.declaration import declare
from mortstat.forecast.forecaster import Forecaster
from mortstat.forecast.options import SimulationOptions
from mortstat.forecast.sources.source import Source
from mortstat.models.gapc.named import NamedModel

__all__ = ["Forecaster", "IndexProcess", "NamedModel", "SimulationOptions", "Source", "declare"]
