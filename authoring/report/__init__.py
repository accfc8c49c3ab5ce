"""`blockaid report`: a decision log as one page."""
