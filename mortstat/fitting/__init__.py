"""An age-period-cohort model applied to data, as plain records with no statsmodels face."""
