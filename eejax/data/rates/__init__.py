"""The arrays of the rate equation, from known covariates or from visits."""
