"""Many runs: grids on a Dask cluster, and the search for gains."""
