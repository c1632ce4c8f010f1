"""What is remembered of each sensor's recent behaviour, and what one new sample says of it."""

from rdr_stream.arrays import record

TRACK = record(
    "last time interval location trail former inliers steady_lead unrest evidence restless "
    "mobility reluctance lag residual wander",
    "model settled run leaps jumped tenure",
)
"""A sensor's state. Snapshots hold these records, so their layout is part of the format.

last, time      its previous sample; `interval` is its usual time between samples
location        Step 1 on its horizon; `inliers` of the samples lie near it
trail           a slow mean of the locations since it last moved
former          its prediction before its latest jump; NaN if it never jumped
model           the filter in use, or STEADY; `steady_lead` is the horizon's score against it
unrest          how clearly the filter in use beats the horizon
settled         samples that agreed with the estimate since it last jumped
run, evidence   departures in a row, and their log odds of being a move; `leaps` of them also left
                the sample before
restless        the share of recent samples that were jumps
mobility        the same over a long memory, of moves that the balances supported
reluctance      extra evidence needed to go back to the horizon, since that has proved too early
tenure          samples since it last changed between the horizon and a filter
lag             how far its neighbours have moved, in sigmas, since its last believed sample
residual        its previous sample's distance from the horizon, in sigmas
wander          the mean product of successive residuals, which is zero for noise about a level
jumped          whether its previous sample was a jump
"""

LOOK = record(
    "value gap z fit own support prior threshold motion",
    "fresh mute departs unbalanced dropped moves jumps",
)
"""One sensor in one pass over a scan's samples.

value, gap, z   the sample, and its distance from the prediction in units and in standard deviations
fit             its likelihood under the estimate in use
own             its log odds of being a move rather than noise or an outlier
support         the log odds that the balances add: above zero where the others agree with it
prior           how much less evidence it needs if they do, because moves are common here
threshold       the evidence that this sensor needs to jump
motion          how far the estimate moved, in sigmas
mute            it has no say in the balances: it has no sample, or is under suspicion
unbalanced      the balances do not hold with it
dropped         they would hold better with the prediction
moves, jumps    it is part of a joint move; its horizon starts again from this sample
"""

MOOD = record("outlier_rate", "samples calm")
"""The whole plant: the share of samples that were outliers lately, how many samples that rests on,
and the passes since it moved."""
