"""mvdp-detect follow=true: a live feed in, and a line of JSON out for each alert.

`run` has the loop. It takes `lines` from a pipe or a file, writes them to a journal (`storage`), and only then gives
them to the `monitor`. That learns the `columns` from the first lines, parses the `rows`, leaves out those that it has
seen (`replays`), and passes each series to its detector (`watch`). `skips` and `curves` report how it is going.

The same lines always give the same alerts, so a restart loads the last checkpoint and goes through the journal again.
"""
