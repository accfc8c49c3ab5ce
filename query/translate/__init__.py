"""From a syntax tree to formulas: which rows a statement joins, filters and shows."""
