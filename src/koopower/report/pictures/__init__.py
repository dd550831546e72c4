"""What each figure shows. Every function here returns a chart, or None if there is nothing to show."""
