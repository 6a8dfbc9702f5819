"""mvdp-detect follow=true: a live feed in, and a line of JSON out for each alert.

Lines go from a source (`sources`) into the journal (`storage`), and only then to the `Monitor`, which reads them as
rows (`rows`), leaves out those that it has seen (`replays`, `watch`) and raises alerts. The same lines always give the
same alerts, so a restart takes the last checkpoint and goes through the journal again.
"""
