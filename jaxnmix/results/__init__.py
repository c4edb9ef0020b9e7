"""What a fit offers: tables, plots, reports and files."""
