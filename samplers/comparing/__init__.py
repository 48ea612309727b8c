"""Methods side by side at equal cost."""
