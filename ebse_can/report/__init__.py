"""One offline page with a run's plots."""
