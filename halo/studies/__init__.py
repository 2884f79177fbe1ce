"""Many runs of one project: sweeps, codebooks and tolerance analysis, on any executor."""
