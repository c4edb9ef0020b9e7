"""What follows from an estimate: abundance, intervals, tests, comparison and resampling."""
