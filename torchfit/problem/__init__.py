"""What is fitted: parameters, models, data and losses."""
