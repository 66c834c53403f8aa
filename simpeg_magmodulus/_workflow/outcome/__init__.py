"""The result of a run, and what to distrust in it."""
