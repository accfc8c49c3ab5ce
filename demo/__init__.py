"""An embedded database and the calendar example."""
