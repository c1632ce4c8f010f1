"""One model of meters and process, from which values, intervals, flags and faults all follow.

    reading = lagged truth + standing error + noise + now and then a spike

A sensor's sigma is the standing error and the noise together. The noise shows in the differences
of successive residuals, and only it averages away (`meters`). The standing error is part gain and
part zero: the balances show some of it (`standing`), and a plant that moves shows the gains and the
lags (`calibration`). The truth keeps to the balances, and a tag's past says as much of it as it has
lately been seen to (`motion`). A sample that surprises its past is a spike or a move, whichever is
likelier (`sifting`). A fault is a lasting change in a standing error or a balance, or a standing
error that the sigma cannot explain (`changes`, `causes`, `faults`). `monitor` runs them in turn.

Kernels take one sensor's records, or the `watch.Watch` that holds them all.
"""
