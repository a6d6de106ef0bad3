"""What a fit returns: values, errors, curves and the report."""
