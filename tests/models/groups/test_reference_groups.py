"""Fits of HMD populations, against those of R's gnm and glm."""

import numpy as np
import pytest
from scipy.special import logit

import mortstat as ms

# A cell is (member, age, year, value).
# ruff: noqa: C408
# fmt: off
ROWS = [
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="li_lee_two_step", llf=-53389.9102, deviance=36052.8588, k=582,
         cells=8280, log_rates=[(0, 0, 1970, -4.050561), (0, 65, 1990, -3.691299), (0, 89, 2015,
         -1.800011), (1, 0, 1970, -4.217212), (1, 65, 1990, -4.248717), (1, 89, 2015, -2.062496)]),
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="li_lee_svd", llf=-61290.9627, deviance=51854.964, k=582,
         cells=8280, log_rates=[(0, 0, 1970, -3.978436), (0, 65, 1990, -3.70833), (0, 89, 2015,
         -1.802384), (1, 0, 1970, -4.207006), (1, 65, 1990, -4.272916), (1, 89, 2015, -2.054642)]),
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="joint_kappa", llf=-56199.408, deviance=41671.8545, k=404,
         cells=8280, log_rates=[(0, 0, 1970, -4.038096), (0, 65, 1990, -3.717018), (0, 89, 2015,
         -1.79383), (1, 0, 1970, -4.311578), (1, 65, 1990, -4.325758), (1, 89, 2015, -2.064796)]),
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="common_age_effect", llf=-57991.2059, deviance=45255.4504, k=359,
         cells=8280, log_rates=[(0, 0, 1970, -4.020124), (0, 65, 1990, -3.705341), (0, 89, 2015,
         -1.817566), (1, 0, 1970, -4.346475), (1, 65, 1990, -4.34061), (1, 89, 2015, -2.046629)]),
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="common_factor", llf=-67987.3718, deviance=65247.7821, k=314,
         cells=8280, log_rates=[(0, 0, 1970, -4.048337), (0, 65, 1990, -3.717699), (0, 89, 2015,
         -1.78531), (1, 0, 1970, -4.298525), (1, 65, 1990, -4.323544), (1, 89, 2015, -2.07073)]),
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="book_level", llf=-47219.9687, deviance=59862.4195, k=90,
         cells=4140,
         log_rates=[(1, 0, 1970, -4.303915), (1, 65, 1990, -4.310732), (1, 89, 2015, -2.082511)],
         reference={"model": "LeeCarter", "llf": -29679.2647, "deviance": 23209.0858, "k": 224}),
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="book_common_age_effect", llf=-29541.2856, deviance=24505.0532,
         k=135, cells=4140,
         log_rates=[(1, 0, 1970, -4.378048), (1, 65, 1990, -4.337825), (1, 89, 2015, -2.028933)],
         reference={"model": "LeeCarter", "llf": -29679.2647, "deviance": 23209.0858, "k": 224}),
    dict(populations=["GBRCENW", "GBRCENW"], sex=["male", "female"], ages=[0, 89],
         years=[1970, 2015], model="book_lee_carter", llf=-26571.3823, deviance=18565.2467, k=224,
         cells=4140,
         log_rates=[(1, 0, 1970, -4.318105), (1, 65, 1990, -4.321698), (1, 89, 2015, -2.065589)],
         reference={"model": "LeeCarter", "llf": -29679.2647, "deviance": 23209.0858, "k": 224}),
    dict(populations=["GBR_NP", "CAN", "BEL", "SWE"], sex=["male", "male", "male", "male"],
         ages=[50, 89], years=[1970, 2015], model="li_lee_two_step", llf=-44359.9577,
         deviance=20214.5761, k=580, cells=7360, log_rates=[(0, 50, 1970, -4.881377), (0, 65, 1990,
         -3.6833), (0, 89, 2015, -1.786504), (1, 50, 1970, -4.898497), (1, 65, 1990, -3.827803), (1,
         89, 2015, -1.917957), (2, 50, 1970, -4.819929), (2, 65, 1990, -3.754037), (2, 89, 2015,
         -1.717631), (3, 50, 1970, -5.167596), (3, 65, 1990, -3.919089), (3, 89, 2015, -1.733074)]),
    dict(populations=["GBR_NP", "CAN", "BEL", "SWE"], sex=["male", "male", "male", "male"],
         ages=[50, 89], years=[1970, 2015], model="li_lee_svd", llf=-43930.1368,
         deviance=19354.9342, k=580, cells=7360, log_rates=[(0, 50, 1970, -4.900943), (0, 65, 1990,
         -3.685174), (0, 89, 2015, -1.771339), (1, 50, 1970, -4.888627), (1, 65, 1990, -3.837762),
         (1, 89, 2015, -1.917919), (2, 50, 1970, -4.826912), (2, 65, 1990, -3.758867), (2, 89, 2015,
         -1.705087), (3, 50, 1970, -5.140189), (3, 65, 1990, -3.918906), (3, 89, 2015, -1.729001)]),
    dict(populations=["GBR_NP", "CAN", "BEL", "SWE"], sex=["male", "male", "male", "male"],
         ages=[50, 89], years=[1970, 2015], model="joint_kappa", llf=-49126.3731,
         deviance=29747.4068, k=364, cells=7360, log_rates=[(0, 50, 1970, -4.937329), (0, 65, 1990,
         -3.685463), (0, 89, 2015, -1.785675), (1, 50, 1970, -4.980935), (1, 65, 1990, -3.834134),
         (1, 89, 2015, -1.870583), (2, 50, 1970, -4.902875), (2, 65, 1990, -3.685002), (2, 89, 2015,
         -1.719959), (3, 50, 1970, -5.160696), (3, 65, 1990, -3.951162), (3, 89, 2015, -1.713211)]),
    dict(populations=["GBR_NP", "CAN", "BEL", "SWE"], sex=["male", "male", "male", "male"],
         ages=[50, 89], years=[1970, 2015], model="common_age_effect", llf=-48885.4843,
         deviance=29265.6293, k=379, cells=7360, log_rates=[(0, 50, 1970, -4.92329), (0, 65, 1990,
         -3.6769), (0, 89, 2015, -1.771503), (1, 50, 1970, -5.016407), (1, 65, 1990, -3.852875), (1,
         89, 2015, -1.898809), (2, 50, 1970, -4.841904), (2, 65, 1990, -3.730455), (2, 89, 2015,
         -1.710779), (3, 50, 1970, -5.267085), (3, 65, 1990, -3.925596), (3, 89, 2015, -1.752233)]),
    dict(populations=["GBR_NP", "CAN", "BEL", "SWE"], sex=["male", "male", "male", "male"],
         ages=[50, 89], years=[1970, 2015], model="common_factor", llf=-54875.963,
         deviance=41246.5866, k=244, cells=7360, log_rates=[(0, 50, 1970, -4.941524), (0, 65, 1990,
         -3.688328), (0, 89, 2015, -1.759909), (1, 50, 1970, -4.995812), (1, 65, 1990, -3.829753),
         (1, 89, 2015, -1.907649), (2, 50, 1970, -4.845769), (2, 65, 1990, -3.684408), (2, 89, 2015,
         -1.720473), (3, 50, 1970, -5.153926), (3, 65, 1990, -3.946513), (3, 89, 2015, -1.766607)]),
    dict(populations=["GBR_NP", "SWE"], sex=["male", "male"], ages=[50, 89], years=[1970, 2015],
         model="book_level", llf=-12074.6266, deviance=8421.6904, k=40, cells=1840,
         log_rates=[(1, 50, 1970, -5.151469), (1, 65, 1990, -3.934954), (1, 89, 2015, -1.789915)],
         reference={"model": "LeeCarter", "llf": -16346.2919, "deviance": 13398.9213, "k": 124}),
    dict(populations=["GBR_NP", "SWE"], sex=["male", "male"], ages=[50, 89], years=[1970, 2015],
         model="book_common_age_effect", llf=-8990.2197, deviance=2252.8766, k=85, cells=1840,
         log_rates=[(1, 50, 1970, -5.277769), (1, 65, 1990, -3.925926), (1, 89, 2015, -1.76113)],
         reference={"model": "LeeCarter", "llf": -16346.2919, "deviance": 13398.9213, "k": 124}),
    dict(populations=["GBR_NP", "SWE"], sex=["male", "male"], ages=[50, 89], years=[1970, 2015],
         model="book_lee_carter", llf=-8869.9503, deviance=2012.3378, k=124, cells=1840,
         log_rates=[(1, 50, 1970, -5.177348), (1, 65, 1990, -3.922406), (1, 89, 2015, -1.738193)],
         reference={"model": "LeeCarter", "llf": -16346.2919, "deviance": 13398.9213, "k": 124}),
    dict(populations=["GBR_NP", "SWE"], sex=["male", "male"], ages=[50, 89], years=[1970, 2015],
         model="book_m7_m5_poisson_log", llf=-10260.6494, deviance=4793.7361, k=92, cells=1840,
         log_rates=[(1, 50, 1970, -5.356443), (1, 65, 1990, -3.906171), (1, 89, 2015, -1.729025)],
         reference={"model": "M7", "llf": -10736.75, "deviance": 2179.8375, "k": 220}),
    dict(populations=["GBR_NP", "SWE"], sex=["male", "male"], ages=[50, 89], years=[1970, 2015],
         model="book_m7_m5_binomial_logit", llf=None, deviance=4734.6743, k=92, cells=1840,
         logit_q=[(1, 50, 1970, -5.34985), (1, 65, 1990, -3.895035), (1, 89, 2015, -1.644121)],
         reference={"model": "M7", "deviance": 2134.8353, "k": 220}),
]
# fmt: on
GROUPS = {
    "li_lee_two_step": lambda group: ms.LiLee(group).fit(),
    "li_lee_svd": lambda group: ms.LiLee(group).fit(method="svd"),
    "joint_kappa": lambda group: ms.JointKappa(group).fit(),
    "common_age_effect": lambda group: ms.CommonAgeEffect(group).fit(),
    "common_factor": lambda group: ms.CommonFactor(group).fit(),
}
M5 = {"static": False, "period": "1 + center(age)"}
BOOKS = {
    "book_level": ({}, {}),
    "book_common_age_effect": ({}, {"period": "shared()"}),
    "book_lee_carter": ({}, {"period": "free()"}),
    "book_m7_m5_poisson_log": ({"link": "log"}, M5),
    "book_m7_m5_binomial_logit": ({"family": "binomial"}, M5 | {"family": "binomial"}),
}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['model']}-{row['populations'][0]}")
def test_reference(hmd, row):
    pairs = zip(row["populations"], row["sex"], strict=True)
    data = [hmd(code, sex, tuple(row["ages"]), tuple(row["years"])) for code, sex in pairs]
    if row["model"] in GROUPS:
        res = GROUPS[row["model"]]({str(i): each for i, each in enumerate(data)})
        members = [res[name] for name in res]
    else:
        above, below = BOOKS[row["model"]]
        reference = getattr(ms, row["reference"]["model"])(data[0], **above).fit()
        res = ms.Relative(data[1], reference, **below).fit()
        members = [reference, res]
    assert (res.converged, res.df_model, res.nobs) == (True, row["k"], row["cells"])
    assert res.deviance == pytest.approx(row["deviance"], abs=0.01)
    assert row["llf"] is None or res.llf == pytest.approx(row["llf"], abs=0.01)
    quantity, link, key = (
        ("q", logit, "logit_q") if "logit_q" in row else ("m", np.log, "log_rates")
    )
    for member, age, year, value in row[key]:
        rate = members[member].fitted_rates(quantity).loc[age, year]
        assert link(rate) == pytest.approx(value, abs=1e-4)
