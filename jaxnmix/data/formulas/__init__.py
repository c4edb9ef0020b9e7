"""R's formulas: their syntax, their terms, and the transforms that they may call."""
