"""Sizes beyond which a job is refused before anything is allocated. All are far above real use."""

FILE_BYTES = 100_000_000
PROCEDURE_BYTES = 500_000_000  # of a file or folder that goes with a procedure
SETTINGS_BYTES = 1_000_000
SETTINGS_DEPTH = 20  # of tables and lists within each other
ROWS = 1_000_000
YEARS = 500
AGES = 150
PARAMETERS = 12_000
GRID_CELLS = 20_000
DRAWS = 1_000_000
REPLICATES = 1_000_000
POSTERIOR_VALUES = 500_000_000  # chains × iterations × parameters, for one cell
PROJECTION_YEARS = 100
REPLICATE_YEARS = 10_000_000  # replicates × projection years
CLOSE_KIN_CELLS = 100_000_000  # replicates whose close-kin data are kept × cohorts²

# Those of a posterior that has converged.
LARGEST_RHAT = 1.01
SMALLEST_ESS = 400
