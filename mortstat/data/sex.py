"""The sex of a population, as its label tells it."""

from typing import Literal

from mortstat.data import labels
from mortstat.data.readers.parsing.headers import sex_in
from mortstat.data.surface import MortalityData


def sex_of(data: MortalityData) -> Literal["male", "female"] | None:
    """Read ``Sweden, female`` or ``Danish men``; None for both sexes, or if the label is silent."""
    # The readers put the sex last, and it overrules a word in the population's name.
    last = data.label.rpartition(",")[2]
    found = None if labels.sex(last) == "total" else sex_in(last) or sex_in(data.label)
    if found is None:
        return None
    return "male" if found == "male" else "female"
