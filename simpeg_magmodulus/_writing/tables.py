"""CSV files that are safe to open in a spreadsheet."""

import pandas as pd

from .._basics.archive import PathLike, atomic
from .._results.result import Result


def data_table(result: Result) -> pd.DataFrame:
    """Return one row a datum, in input order."""
    easting, northing, elevation = result.locations.T
    several = {"survey": result.survey_labels} if result.survey_labels.max() > 1 else {}
    return pd.DataFrame(
        {
            "easting": easting,
            "northing": northing,
            "elevation": elevation,
            "component": result.components,
            "observed": result.observed,
            "predicted": result.predicted,
            "residual": result.observed - result.predicted,
            "regional": result.regional,
            "standard_deviation": result.standard_deviation,
            "bodies": result.predicted - result.regional,
            "set_aside": result.outliers,
            **several,
        }
    )


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """Write numbers with every digit, and text so that a spreadsheet does not run it."""
    text = table.select_dtypes(exclude=["number", "bool"])
    table = table.assign(**{name: text[name].map(_as_text) for name in text})
    with atomic(path) as temporary:
        # With these line ends, text that holds either character is quoted.
        table.to_csv(temporary, index=False, lineterminator="\r\n", errors="backslashreplace")


def _as_text(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
