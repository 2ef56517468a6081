"""Each data source's rows, as the arrays that the model takes."""
