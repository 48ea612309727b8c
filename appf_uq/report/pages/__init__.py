"""What each question puts on the one page."""
