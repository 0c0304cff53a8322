"""Time series: VARIMA on statsmodels, Tiao–Box, moments and simulation."""
