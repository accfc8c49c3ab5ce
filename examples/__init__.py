"""Real applications under enforcement."""
