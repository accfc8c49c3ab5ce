"""The rows that a request has been shown, kept true across its writes."""
