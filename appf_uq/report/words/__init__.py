"""Results in plain sentences, for the terminal and the page alike."""
