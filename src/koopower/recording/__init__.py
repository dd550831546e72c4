"""From tables to pairs: columns, clocks, gaps, trend, compression and embedding."""
