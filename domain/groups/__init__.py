"""Groups of runs that share places: those of one workflow, with one value of its `per`."""
