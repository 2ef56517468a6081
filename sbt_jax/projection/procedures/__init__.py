"""Management procedures: from the data available and the current TAC to the next TAC."""
