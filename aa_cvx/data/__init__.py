"""The data as a fit sees it: normalised, and reached only through a few passes over row blocks."""

from aa_cvx.data.interface import Candidates, Data
from aa_cvx.data.loading import as_source, is_dask, load_data
from aa_cvx.data.local import LocalData
from aa_cvx.data.rows import Rows
from aa_cvx.data.units import Units

__all__ = [
    "Candidates",
    "Data",
    "LocalData",
    "Rows",
    "Units",
    "as_source",
    "is_dask",
    "load_data",
]
