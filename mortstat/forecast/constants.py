"""Every constant of the ensemble, under what it was chosen on. docs/calibration.md shows this file.

Times and ages are in years, and sizes in log death rates.
"""

# By convention or by arithmetic, and not tuned.
LOOKBACK = 30  # the past that is fitted, and over which a long pace is measured
RECENT = 10  # the past over which a recent pace is measured
PENSION_AGE = 60  # in data of all ages, cohort effects begin here
KNOT_DEATHS = 100  # a period index needs these in a year: a standard error of 10%
COHORT_DEATHS = 1000  # and a cohort these in all: 3%
AGE_WIDTH = 2.5  # of the Gaussian kernel that smooths paces, gaps and a shock's excess
LONG_RUN_PACE = 0.015  # the yearly fall that every pace reverts to, as is usual among actuaries

# On ages 60–89 in seven countries, from origins 1965–2000.
KNOT_SPACING = 20  # between period indexes, and over which the young part from the old
MEMORY = 5  # the mean life of a passing change of pace
USUAL_MOVE = 0.03  # the prior size of a year's move, give or take a factor of e

# On the wide protocol.
OWN_SHARE = 0.4  # of the pace, from the population's own trend
GROUP_SHARE = 0.28  # and from a large reference group's
FRONTIER = 0.1  # this quantile of the group's rates
CLOSING = 0.02  # the share of the gap to it that closes each year
POOLING = 0.5  # how far the paths' spread is drawn to the group's volatility
SEX_CLOSING = 0.01  # the share of the gap between the sexes that closes each year
OLDEST_AGES = 89, 99  # over which the pace and the spread fall, to these shares:
OLDEST_PACE = 0.2
OLDEST_SPREAD = 0.6

# On the wide protocol and the fifty-year one together.
REVERSION = 15  # the mean life of a gap from the long-run path, and of a recent pace
PACE_DOUBT = 0.008  # the standard deviation of the long-run pace, and of paces between ages
SEX_GAP_KEPT = 0.75  # the least share of the gap between the sexes that stays

# On the years after 2020: one pandemic.
HALF_LIFE = 1.5  # of a shock's excess. A path's own is this, give or take a factor of 2
SHOCK_DOUBT = 0.08  # the standard deviation of the excess that a path goes on from

# On 1918 and the other shocks before 2020.
BRIEF_HALF_LIFE = 0.5  # of any other shock in its first year
