"""The posteriors that predict from the encoder's features: a linear regression, and experts or a probit on top."""
