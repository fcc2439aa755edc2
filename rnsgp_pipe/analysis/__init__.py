"""From results to what a study reports: bouts, events, epochs, tables, plots."""
