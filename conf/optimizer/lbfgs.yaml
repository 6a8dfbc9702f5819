# L-BFGS on the ELBO of all the rows.
name: lbfgs
