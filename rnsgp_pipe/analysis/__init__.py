"""From results to what a study reports: events, epochs, tables, plots."""
