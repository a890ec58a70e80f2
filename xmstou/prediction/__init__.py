"""Values where there are no data: simulated, kriged, conditioned, forecast and cross-validated."""

from xmstou.prediction.ensembles import simulate
from xmstou.prediction.forecasting import forecast
from xmstou.prediction.kriging import krige
from xmstou.prediction.validation import cross_validate

__all__ = ["cross_validate", "forecast", "krige", "simulate"]
