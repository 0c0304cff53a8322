"""Readers: files and frames, as people save them, turned into deaths and exposures.

The files here are the ways in. Each goes through `pipeline`, whose three steps are the folders
`formats`, `parsing` and `joining`, in that order.
"""

from mortstat.base.importing import on_first_use as _on_first_use

__getattr__ = _on_first_use(__name__)
