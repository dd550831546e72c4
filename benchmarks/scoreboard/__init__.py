"""Random problems with exact answers, on which a change to the numerics is judged."""
