"""Scan assembly: readings in any order in, scans in time order out.

A reading passes `values` (is it a value at all?) and `stamps` (is its time a sample time, and in
time?), waits in its tag's queue (`queues`), and leaves when `closing` finds its scan due by the
plant's clock. `assembler` drives these kernels over a block, and `state` names what they share.

Invariants:
- A scan's content depends on which readings came in time for it, never on their order.
- Every time below `clock.closed` belongs to a closed scan. A reading that waits with such a time
  joins the next scan to close, and makes no scan of its own.
- Only times that have readings make scans, so a gap in the data costs nothing.
- Scans leave in time order, except when a clock that had leapt ahead comes back.

Times are whole microseconds.
"""
