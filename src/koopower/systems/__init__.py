"""Maps, flows and SDEs to sample, each with what is known about it."""
