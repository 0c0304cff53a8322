import copy
import io
import os
import pickle
import pickletools
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import mortstat as ms
from mortstat.base.saving import FORMAT

SAVED = Path(__file__).parent / "saved"


def assert_same(loaded, res):
    assert type(loaded.model) is type(res.model)
    assert loaded.summary(full=True).as_text() == res.summary(full=True).as_text()
    assert_allclose(*(each.simulate_paths(3, 5, rng=0).rates() for each in (loaded, res)))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_every_model_round_trips(models, small, tmp_path):
    for name, model in models.items():
        res = model(small, clip=1).fit(scale="X2")
        res.save(tmp_path / name)
        assert_same(ms.load(tmp_path / name), res)
        assert_same(pickle.loads(pickle.dumps(res)), res)


def test_a_formula_model_needs_nothing_from_where_it_was_made(small):
    def bend(age):
        return (age - 75) ** 2

    model = ms.GAPC(small, "bs(age, df=4)", "bend(age)", family="negbin", weights=small.rates * 20)
    res, file = model.fit(cov_type="HC1", use_t=True), io.BytesIO()
    res.save(file)
    file.seek(0)
    assert_same(ms.load(file), res)
    assert_same(copy.deepcopy(res), res)
    assert pickle.loads(pickle.dumps(model)).fit().llf == res.llf


def test_a_file_names_one_public_function_and_nothing_else(small):
    content = pickle.dumps(ms.M7(small).fit().bootstrap(3, rng=0), protocol=3)
    names = {name for code, name, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    assert names == {"mortstat load"}


def test_statsmodels_keyword_keeps_the_data(small, tmp_path):
    res = ms.CBD(small).fit()
    res.save(tmp_path / "fit", remove_data=True)
    assert_same(ms.load(tmp_path / "fit"), res)


def test_a_fit_shared_by_members_loads_as_one(small):
    res = ms.CBD(small).fit()
    members = pickle.loads(pickle.dumps(ms.average({"format": res, "kind": res}))).members
    assert members["format"] is members["kind"]


def test_format_1_still_opens(small):
    """The file holds a bootstrap of M8 on the small Danish surface, and so a fit too."""
    for boot in (
        ms.load(SAVED / "format1.pkl"),
        pickle.loads((SAVED / "format1.pkl").read_bytes()),
    ):
        res = ms.M8(small, clip=1).fit()
        assert_allclose(boot.results.fitted_rates(), res.fitted_rates(), rtol=1e-5)
        assert_allclose(boot.results.forecast(5), res.forecast(5), rtol=1e-4)
        assert boot.results.bic == pytest.approx(res.bic)
        assert boot.results.model.mortality_data.label == small.label
        assert boot.params.shape == (3, len(res.params))


def test_format_1_averages_and_ensembles_still_open(small):
    loaded = ms.load(SAVED / "format1_average.pkl")
    assert loaded.weights.to_dict() == {"CBD": 0.25, "Ensemble": 0.75}
    assert list(loaded.members["Ensemble"].members) == ["Spline", "APC"]
    assert_allclose(loaded.members["CBD"].forecast(3), ms.CBD(small).fit().forecast(3), rtol=1e-6)
    assert_allclose(loaded.forecast(1)[2013], small.rates[2012], rtol=0.15)


def test_a_newer_format_is_refused(small):
    _, (state,) = ms.CBD(small).fit().__reduce__()
    with pytest.raises(ValueError, match=r"newer mortstat.*Upgrade"):
        ms.load(io.BytesIO(pickle.dumps(state | {"format": FORMAT + 1})))


@pytest.mark.parametrize(
    "content", [b"", b"age,year\n", pickle.dumps([1]), pickle.dumps(os.getcwd)]
)
def test_other_files_are_refused(content):
    with pytest.raises(ValueError, match="saved by mortstat"):
        ms.load(io.BytesIO(content))
