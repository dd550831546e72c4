"""From the loop's eigenpairs to final ones, free of the bias of sensor noise, each with its whole error."""
