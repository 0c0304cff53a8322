"""The path from which programs may import the models of several populations."""

from mortstat.models.groups.joint import joint
from mortstat.models.groups.li_lee import LiLee
from mortstat.models.groups.pooled import CommonAgeEffect, CommonFactor, JointKappa
from mortstat.models.relative.model import Relative

__all__ = ["CommonAgeEffect", "CommonFactor", "JointKappa", "LiLee", "Relative", "joint"]
