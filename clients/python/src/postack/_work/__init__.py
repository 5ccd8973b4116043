"""The worker, written once for blocking and async drivers.

The `dispatcher` runs on an event loop and takes leases. For each, `attempt` runs the handler's transaction on a lane,
and `conclusion` records what came of an attempt that did not commit.
"""
