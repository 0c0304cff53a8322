"""A fitted process as statsmodels' own ARIMA or VARMAX results, for `Process.tsa`."""
