"""The checked inputs of a run."""
