"""What turns a row's columns into features: their scaling, a kernel basis, and small networks."""
