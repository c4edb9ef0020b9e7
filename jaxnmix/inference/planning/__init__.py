"""How much surveying is needed, by simulation."""
