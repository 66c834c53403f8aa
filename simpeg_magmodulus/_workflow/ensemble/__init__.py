"""Many inversions of one problem."""
