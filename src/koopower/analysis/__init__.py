"""From eigenpairs to answers: verdicts, intervals, basins, stability and forecast scores."""
