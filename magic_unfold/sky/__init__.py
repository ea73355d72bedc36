"""Where on the sky the events lie, and testing what an analysis assumes about that."""
