"""Writers, plots and the report."""
