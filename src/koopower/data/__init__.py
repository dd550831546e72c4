"""Files and arrays to snapshot pairs: readers, time axes, lag, delays and splits."""
