"""Error control: the tolerance, the comparison of two runs, and refinement. It knows no signal."""
