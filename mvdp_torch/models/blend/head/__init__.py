"""The posteriors that predict from the encoder's features: a shared regression, and experts or a probit on top."""
