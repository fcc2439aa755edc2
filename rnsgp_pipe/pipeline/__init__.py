"""From labelled arrays and files to labelled results, window by window."""
